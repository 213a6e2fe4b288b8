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

use super::values;
use crate::sql::error::SqlError;
use crate::sql::reply::{Reply, Rows, Value};
use crate::sql::types::Type;

const FLUSH_BYTES: usize = 64 << 10;

/// Why a message got no proper answer.
pub enum Failure {
    /// The client is to be told. The position of the mistake counts characters from 1.
    Refused(SqlError, Option<usize>),
    /// The session is over.
    Broken(io::Error),
}

impl Failure {
    /// An error from parsing `script`.
    pub fn within(script: &str, error: SqlError) -> Self {
        let before = error.offset.and_then(|offset| script.get(..offset));
        Self::Refused(error, before.map(|text| text.chars().count() + 1))
    }
}

impl From<SqlError> for Failure {
    fn from(error: SqlError) -> Self {
        Self::Refused(error, None)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Broken(error)
    }
}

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

    /// The whole answer to a statement of a simple query.
    pub fn send_reply(&mut self, reply: Reply) -> Result<(), Failure> {
        self.send_notices(&reply)?;
        if let Some(rows) = &reply.rows {
            self.send_columns(rows, &[])?;
            self.send_rows(&rows.values, &rows.types, &[])?;
        }
        Ok(self.send(CommandComplete::new(reply.tag))?)
    }

    pub fn send_notices(&mut self, reply: &Reply) -> io::Result<()> {
        let notices =
            reply.notices.iter().map(|it| error_fields("NOTICE", &SqlError::new("00000", it)));
        let warning = reply.warning.iter().map(|warning| error_fields("WARNING", warning));
        notices.chain(warning).try_for_each(|fields| self.send(NoticeResponse::new(fields)))
    }

    /// Here and in `send_rows`, the columns past the end of `is_binary` are in text.
    pub fn send_columns(&mut self, rows: &Rows, is_binary: &[bool]) -> io::Result<()> {
        let fields =
            rows.columns.iter().zip(&rows.types).enumerate().map(|(index, (name, &of_type))| {
                let format = is_binary.get(index).copied().unwrap_or_default().into();
                FieldDescription::new(name.clone(), 0, 0, values::oid_of(of_type), -1, -1, format)
            });
        self.send(RowDescription::new(fields.collect()))
    }

    pub fn send_rows(
        &mut self,
        rows: &[Vec<Value>],
        types: &[Type],
        is_binary: &[bool],
    ) -> Result<(), Failure> {
        for row in rows {
            let mut data = BytesMut::new();
            for (index, (value, &of_type)) in row.iter().zip(types).enumerate() {
                let bytes = values::encode(value, of_type, is_binary.get(index) == Some(&true))?;
                data.put_i32(bytes.as_ref().map_or(-1, |bytes| bytes.len() as i32));
                data.put_slice(&bytes.unwrap_or_default());
            }
            self.send(DataRow::new(data, row.len() as i16))?;
        }
        Ok(())
    }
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
