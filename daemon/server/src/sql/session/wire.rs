//! PostgreSQL's messages on a socket.
//!
//! pgwire encodes ours. A client's are only framed here: pgwire would accept a gigabyte, and
//! panics on a string that lacks its end.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;

use bytes::{BufMut, BytesMut};
use pgwire::messages::Message;
use pgwire::messages::data::{DataRow, FieldDescription, RowDescription};
use pgwire::messages::response::{CommandComplete, ErrorResponse, NoticeResponse};

use super::error::SqlError;
use super::reply::{Reply, Rows, Value};

const FLUSH_BYTES: usize = 64 << 10;

/// PostgreSQL's numbers for its types.
const BOOL: u32 = 16;
const INT8: u32 = 20;
const TEXT: u32 = 25;
const FLOAT8: u32 = 701;

pub struct Wire<'a> {
    stream: &'a UnixStream,
    unsent: BytesMut,
}

impl<'a> Wire<'a> {
    pub fn new(stream: &'a UnixStream) -> Self {
        Self { stream, unsent: BytesMut::new() }
    }

    pub fn read<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.stream.read_exact(&mut bytes).map(|()| bytes)
    }

    /// Reads a length and that much. `None`, with the rest unread, if it is not within `limit`.
    pub fn read_body(&mut self, limit: usize) -> io::Result<Option<Vec<u8>>> {
        let length = (u32::from_be_bytes(self.read()?) as usize).checked_sub(4);
        let Some(mut body) = length.filter(|&length| length <= limit).map(|it| vec![0; it]) else {
            return Ok(None);
        };
        self.stream.read_exact(&mut body).map(|()| Some(body))
    }

    pub fn send(&mut self, message: impl Message) -> io::Result<()> {
        let start = self.unsent.len();
        if let Err(error) = message.encode(&mut self.unsent) {
            self.unsent.truncate(start);
            return Err(io::Error::other(error));
        }
        if self.unsent.len() >= FLUSH_BYTES { self.flush() } else { Ok(()) }
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.stream.write_all(&self.unsent.split())
    }

    /// The answer to a request for encryption, which a Unix socket has no use for.
    pub fn decline(&mut self) -> io::Result<()> {
        self.stream.write_all(b"N")
    }

    /// `position` counts characters from 1.
    pub fn send_error(&mut self, error: &SqlError, position: Option<usize>) -> io::Result<()> {
        let mut fields = error_fields("ERROR", error);
        fields.extend(position.map(|position| (b'P', position.to_string())));
        self.send(ErrorResponse::new(fields))
    }

    /// Says why the session ends.
    pub fn send_fatal(&mut self, error: &SqlError) -> io::Result<()> {
        self.send(ErrorResponse::new(error_fields("FATAL", error)))?;
        self.flush()
    }

    pub fn send_reply(&mut self, reply: Reply) -> io::Result<()> {
        for notice in &reply.notices {
            self.send(NoticeResponse::new(error_fields(
                "NOTICE",
                &SqlError::new("00000", notice),
            )))?;
        }
        if let Some(rows) = &reply.rows {
            self.send_rows(rows)?;
        }
        self.send(CommandComplete::new(reply.tag))
    }

    fn send_rows(&mut self, rows: &Rows) -> io::Result<()> {
        let fields = rows.columns.iter().enumerate().map(|(index, name)| {
            FieldDescription::new(name.clone(), 0, 0, column_type(rows, index), -1, -1, 0)
        });
        self.send(RowDescription::new(fields.collect()))?;
        for row in &rows.values {
            let mut data = BytesMut::new();
            for value in row {
                let text = value.to_string();
                data.put_i32(if *value == Value::Null { -1 } else { text.len() as i32 });
                data.put_slice(text.as_bytes());
            }
            self.send(DataRow::new(data, row.len() as i16))?;
        }
        Ok(())
    }
}

/// SQLite types values and not columns.
fn column_type(rows: &Rows, index: usize) -> u32 {
    let types = rows.column(index).map(|value| match value {
        Value::Boolean(_) => BOOL,
        Value::Integer(_) => INT8,
        Value::Real(_) => FLOAT8,
        Value::Null | Value::Text(_) => TEXT,
    });
    let common = types.reduce(|one, other| match (one, other) {
        _ if one == other => one,
        (INT8, FLOAT8) | (FLOAT8, INT8) => FLOAT8,
        _ => TEXT,
    });
    common.unwrap_or(TEXT)
}

fn error_fields(severity: &str, error: &SqlError) -> Vec<(u8, String)> {
    let fields =
        [(b'S', severity), (b'V', severity), (b'C', error.sqlstate), (b'M', &error.message)];
    let fields = fields.into_iter().chain(error.hint.as_deref().map(|hint| (b'H', hint)));
    fields.map(|(code, text)| (code, one_line(text))).collect()
}

/// psql prints messages as they come, and they may quote anything at any length.
fn one_line(text: &str) -> String {
    const SHOWN: usize = 1000;
    let escape =
        |it: char| if it.is_control() { it.escape_default().collect() } else { String::from(it) };
    text.chars().take(SHOWN).map(escape).collect()
}
