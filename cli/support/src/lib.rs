//! What the commands of pagepool share: output, flags, and daemons and backends of their own. This
//! crate has no stable interface.
#![allow(missing_docs, reason = "only this project's commands use it")]

pub mod args;
pub mod backends;
pub mod output;
pub mod policies;
pub mod random;
