//! What functions take and give, as far as that decides the type of a column or a parameter.

use crate::sql::types::Type::{self, Boolean, Condition, Integer, Real, Text};

pub enum Signature {
    /// The types of the first arguments, and of the result.
    Fixed(&'static [Type], Type),
    /// The result is one of the arguments from this position on.
    Choice(usize),
    /// The result is the first argument of another row, which an integer picks.
    OtherRow,
    /// The result is a number of the same kind as the argument.
    Arithmetic,
    Unknown,
}

pub fn signature(function: &str) -> Signature {
    use Signature::{Arithmetic, Choice, Fixed, OtherRow, Unknown};
    match function {
        "coalesce" | "ifnull" | "nullif" | "min" | "max" => Choice(0),
        "iif" | "if" => Choice(1),
        "lag" | "lead" | "first_value" | "last_value" | "nth_value" => OtherRow,
        "sum" | "abs" => Arithmetic,
        "bool" => Fixed(&[Boolean], Boolean),
        "like" | "glob" | "regexp" => Fixed(&[], Condition),
        "count" | "length" | "octet_length" | "instr" | "unicode" | "random" | "sign"
        | "row_number" | "rank" | "dense_rank" | "unixepoch" | "json_array_length"
        | "json_valid" | "pg_backend_pid" => Fixed(&[], Integer),
        "ntile" => Fixed(&[Integer], Integer),
        "avg" | "total" | "percent_rank" | "cume_dist" | "julianday" => Fixed(&[], Real),
        "round" => Fixed(&[Real, Integer], Real),
        "pg_size_pretty" | "char" | "zeroblob" | "randomblob" => Fixed(&[Integer], Text),
        "substr" | "substring" => Fixed(&[Text, Integer, Integer], Text),
        "lower" | "upper" | "trim" | "ltrim" | "rtrim" | "replace" | "printf" | "format"
        | "concat" | "concat_ws" | "group_concat" | "string_agg" | "hex" | "quote" | "typeof"
        | "date" | "time" | "datetime" | "strftime" | "version" => Fixed(&[], Text),
        _ => Unknown,
    }
}
