//! The backslashes of an `E'...'` string.

/// What the text between the quotes stands for, or `None` if that is not valid text.
pub fn unescape(mut rest: &str) -> Option<String> {
    let mut bytes = Vec::new();
    while let Some((plain, tail)) = rest.find(['\\', '\'']).map(|at| rest.split_at(at)) {
        bytes.extend(plain.as_bytes());
        // A quote is doubled, so it too is followed by the character that is meant.
        let mut characters = tail[1..].chars();
        let escaped = characters.next()?;
        rest = characters.as_str();
        let character = match escaped {
            'b' => '\u{8}',
            'f' => '\u{c}',
            'n' => '\n',
            'r' => '\r',
            't' => '\t',
            'u' => char::from_u32(digits(&mut rest, 16, 4, 4)?)?,
            'U' => char::from_u32(digits(&mut rest, 16, 8, 8)?)?,
            'x' => {
                bytes.push(digits(&mut rest, 16, 1, 2).map_or(b'x', |byte| byte as u8));
                continue;
            }
            '0'..='7' => {
                rest = &tail[1..];
                bytes.push(digits(&mut rest, 8, 1, 3)? as u8);
                continue;
            }
            other => other,
        };
        bytes.extend(character.encode_utf8(&mut [0; 4]).as_bytes());
    }
    bytes.extend(rest.as_bytes());
    String::from_utf8(bytes).ok().filter(|text| !text.contains('\0'))
}

/// Takes from `least` to `most` digits.
fn digits(rest: &mut &str, radix: u32, least: usize, most: usize) -> Option<u32> {
    let count = rest.chars().take(most).take_while(|digit| digit.is_digit(radix)).count();
    let (number, tail) = Some(rest.split_at(count)).filter(|_| count >= least)?;
    *rest = tail;
    u32::from_str_radix(number, radix).ok()
}
