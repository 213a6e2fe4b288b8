//! Decodes a client's messages. pgwire would panic on one that is cut short.

use crate::sql::error::{Result, SqlError, state};
use crate::sql::lexer::check_name;

pub enum Target<'a> {
    Statement(&'a str),
    Portal(&'a str),
}

pub struct Bind<'a> {
    pub portal: &'a str,
    pub statement: &'a str,
    pub parameter_formats: Formats,
    pub parameters: Vec<Option<&'a [u8]>>,
    pub result_formats: Formats,
}

/// A message of the extended query protocol.
pub enum Extended<'a> {
    Parse { name: &'a str, text: &'a str, oids: Vec<u32> },
    Bind(Bind<'a>),
    Describe(Target<'a>),
    Execute { portal: &'a str, max_rows: Option<usize> },
    Close(Target<'a>),
}

/// Whether values are binary: none are, one flag stands for all, or each has its own.
pub struct Formats(Vec<bool>);

impl Formats {
    pub fn for_each_of(&self, count: usize) -> Result<Vec<bool>> {
        match self.0[..] {
            [] => Ok(vec![false; count]),
            [all] => Ok(vec![all; count]),
            _ if self.0.len() == count => Ok(self.0.clone()),
            _ => Err(violation(format!("Bind has {} formats for {count} values", self.0.len()))),
        }
    }
}

pub fn decode(kind: u8, body: &[u8]) -> Result<Extended<'_>> {
    let mut body = Body(body);
    let message = match kind {
        b'P' => Extended::Parse {
            name: body.name()?,
            text: body.string()?,
            oids: body.list(|body| body.array().map(u32::from_be_bytes))?,
        },
        b'B' => Extended::Bind(Bind {
            portal: body.name()?,
            statement: body.name()?,
            parameter_formats: body.formats()?,
            parameters: body.list(Body::value)?,
            result_formats: body.formats()?,
        }),
        b'D' => Extended::Describe(body.target()?),
        b'C' => Extended::Close(body.target()?),
        _ => Extended::Execute {
            portal: body.name()?,
            max_rows: usize::try_from(i32::from_be_bytes(body.array()?)).ok().filter(|&it| it > 0),
        },
    };
    if body.0.is_empty() { Ok(message) } else { Err(malformed()) }
}

pub fn utf8(bytes: &[u8]) -> Result<&str> {
    str::from_utf8(bytes).ok().filter(|text| !text.contains('\0')).ok_or_else(|| {
        SqlError::new(
            state::CHARACTER_NOT_IN_REPERTOIRE,
            "the text is not UTF-8, or has a zero byte",
        )
        .hint("send it as UTF-8, or use `ctl sql`")
    })
}

pub fn violation(message: String) -> SqlError {
    SqlError::new(state::PROTOCOL_VIOLATION, message)
}

fn malformed() -> SqlError {
    violation("invalid message format".to_owned())
}

/// What is left of a message.
struct Body<'a>(&'a [u8]);

impl<'a> Body<'a> {
    fn bytes(&mut self, count: usize) -> Result<&'a [u8]> {
        self.0.split_off(..count).ok_or_else(malformed)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.bytes(N)?.try_into().map_err(|_| malformed())
    }

    fn string(&mut self) -> Result<&'a str> {
        let length = self.0.iter().position(|&byte| byte == 0).ok_or_else(malformed)?;
        utf8(&self.bytes(length + 1)?[..length])
    }

    fn name(&mut self) -> Result<&'a str> {
        self.string().and_then(|name| check_name(name).map(|()| name))
    }

    fn list<T>(&mut self, item: impl Fn(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        (0..u16::from_be_bytes(self.array()?)).map(|_| item(self)).collect()
    }

    fn value(&mut self) -> Result<Option<&'a [u8]>> {
        match i32::from_be_bytes(self.array()?) {
            -1 => Ok(None),
            length => self.bytes(length as u32 as usize).map(Some),
        }
    }

    fn formats(&mut self) -> Result<Formats> {
        let format = |body: &mut Self| match u16::from_be_bytes(body.array()?) {
            code @ (0 | 1) => Ok(code == 1),
            code => Err(violation(format!("unsupported format code {code}"))),
        };
        self.list(format).map(Formats)
    }

    fn target(&mut self) -> Result<Target<'a>> {
        match self.array()? {
            [b'S'] => self.name().map(Target::Statement),
            [b'P'] => self.name().map(Target::Portal),
            _ => Err(malformed()),
        }
    }
}
