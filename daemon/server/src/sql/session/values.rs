//! Values in PostgreSQL's text and binary formats.

use super::message::utf8;
use crate::sql::error::{Result, SqlError, state};
use crate::sql::reply::Value;
use crate::sql::types::{Type, parse_boolean};

/// PostgreSQL's numbers for its types.
const BOOL: u32 = 16;
const CHAR: u32 = 18;
const NAME: u32 = 19;
const INT8: u32 = 20;
const INT2: u32 = 21;
const INT4: u32 = 23;
const TEXT: u32 = 25;
const OID: u32 = 26;
const FLOAT4: u32 = 700;
const FLOAT8: u32 = 701;
const UNKNOWN: u32 = 705;
const BPCHAR: u32 = 1042;
const VARCHAR: u32 = 1043;
const NUMERIC: u32 = 1700;

pub fn oid_of(of_type: Type) -> u32 {
    match of_type {
        Type::Boolean => BOOL,
        Type::Condition | Type::Integer => INT8,
        Type::Real => FLOAT8,
        Type::Text => TEXT,
    }
}

/// The type that a client gives a parameter, or `None` if it leaves that to us.
pub fn type_of(oid: u32) -> Result<Option<Type>> {
    Ok(Some(match oid {
        0 | UNKNOWN => return Ok(None),
        BOOL => Type::Boolean,
        INT2 | INT4 | INT8 | OID => Type::Integer,
        FLOAT4 | FLOAT8 | NUMERIC => Type::Real,
        TEXT | VARCHAR | BPCHAR | NAME | CHAR => Type::Text,
        _ => {
            let message = format!("a parameter of the type with OID {oid} is not supported");
            let error = SqlError::new(state::FEATURE_NOT_SUPPORTED, message);
            return Err(error.hint("pass a boolean, a number or a string"));
        }
    }))
}

/// Reads a parameter that was sent as the type `oid`, and that the query uses as `wanted`.
pub fn decode(bytes: &[u8], oid: u32, is_binary: bool, wanted: Type) -> Result<Value> {
    if !is_binary || type_of(oid)? == Some(Type::Text) {
        return parse(utf8(bytes)?, wanted);
    }
    binary(bytes, oid).ok_or_else(|| {
        let message = format!("incorrect binary data in a parameter of the type with OID {oid}");
        SqlError::new(state::INVALID_BINARY_REPRESENTATION, message).hint("send it as text")
    })
}

fn parse(text: &str, wanted: Type) -> Result<Value> {
    let value = match wanted {
        Type::Boolean | Type::Condition => Some(Value::Boolean(parse_boolean(text)?)),
        Type::Integer => text.trim_ascii().parse().ok().map(Value::Integer),
        Type::Real => text.trim_ascii().parse().ok().map(Value::Real),
        Type::Text => Some(Value::Text(text.to_owned())),
    };
    value.ok_or_else(|| wanted.rejects(text))
}

fn binary(bytes: &[u8], oid: u32) -> Option<Value> {
    Some(match oid {
        BOOL => Value::Boolean(u8::from_be_bytes(bytes.try_into().ok()?) != 0),
        INT2 => Value::Integer(i16::from_be_bytes(bytes.try_into().ok()?).into()),
        INT4 => Value::Integer(i32::from_be_bytes(bytes.try_into().ok()?).into()),
        OID => Value::Integer(u32::from_be_bytes(bytes.try_into().ok()?).into()),
        INT8 => Value::Integer(i64::from_be_bytes(bytes.try_into().ok()?)),
        FLOAT4 => Value::Real(f32::from_be_bytes(bytes.try_into().ok()?).into()),
        FLOAT8 => Value::Real(f64::from_be_bytes(bytes.try_into().ok()?)),
        _ => Value::Real(numeric(bytes)?),
    })
}

/// A count, the weight of the first digit, a sign and a scale, and then digits in base 10,000.
fn numeric(bytes: &[u8]) -> Option<f64> {
    let (words, []) = bytes.as_chunks() else { return None };
    let words = Vec::from_iter(words.iter().map(|&word| u16::from_be_bytes(word)));
    let (&[count, weight, sign, _], digits) = words.split_first_chunk()?;
    if digits.len() != usize::from(count) || digits.iter().any(|&digit| digit > 9999) {
        return None;
    }
    let digits = String::from_iter(digits.iter().map(|digit| format!("{digit:04}")));
    let size: f64 = format!("0.{digits}0e{}", 4 * (i32::from(weight as i16) + 1)).parse().ok()?;
    match sign {
        0x0000 => Some(size),
        0x4000 => Some(-size),
        0xc000 => Some(f64::NAN),
        0xd000 => Some(f64::INFINITY),
        0xf000 => Some(f64::NEG_INFINITY),
        _ => None,
    }
}

/// A value of a column that the client was told is `of_type`. `None` is null.
pub fn encode(value: &Value, of_type: Type, is_binary: bool) -> Result<Option<Vec<u8>>> {
    let binary = match (value, of_type) {
        (Value::Null, _) => return Ok(None),
        (_, Type::Text) => return Ok(Some(value.to_string().into_bytes())),
        (&Value::Boolean(value), Type::Boolean) => vec![value.into()],
        (&Value::Boolean(value), _) => {
            return encode(&Value::Integer(value.into()), of_type, is_binary);
        }
        (Value::Integer(value), Type::Integer | Type::Condition) => value.to_be_bytes().into(),
        (&Value::Integer(value), Type::Real) => (value as f64).to_be_bytes().into(),
        (Value::Real(value), Type::Real) => value.to_be_bytes().into(),
        _ => {
            let value = pagepool_text::quoted(&value.to_string());
            let message = format!("a column of type {} has the value {value}", of_type.name());
            let error = SqlError::new(state::DATATYPE_MISMATCH, message);
            return Err(error.hint("give the column its type with a cast, such as ::text"));
        }
    };
    Ok(Some(if is_binary { binary } else { value.to_string().into_bytes() }))
}
