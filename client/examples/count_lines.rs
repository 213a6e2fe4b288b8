//! Counts the lines of any file through the pool, without copying a page.
//!
//!     ctl start && cargo run -p pagepool --example count_lines -- README.md

use pagepool::{Access, Result};
use std::path::Path;

fn count_lines(path: &Path) -> Result<usize> {
    let backend = pagepool::connect(pagepool::default_data_dir()?)?;
    let file = backend.open_path(path, Access::ReadOnly)?;
    let mut lines = 0;
    for block in 0..file.blocks()? {
        lines += file.read(block)?.iter().filter(|&&byte| byte == b'\n').count();
    }
    // The pool forgets the file, so that others may change it again. The file itself stays.
    file.remove()?;
    Ok(lines)
}

fn main() {
    let Some(path) = std::env::args_os().nth(1) else {
        eprintln!("usage: count_lines FILE");
        std::process::exit(2);
    };
    match count_lines(path.as_ref()) {
        Ok(lines) => println!("{lines}"),
        Err(error) => {
            eprintln!("{error}");
            std::process::exit(1);
        }
    }
}
