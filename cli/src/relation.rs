//! `pagepool put` and `pagepool get`: streams of bytes into and out of a relation.

use std::io::{self, Read};
use std::path::PathBuf;

use pagepool::{Access, Backend};

use crate::output::{self, Failure};

const CHUNK_BYTES: usize = 256 * 1024;

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub struct Target {
    /// The relation's name in the data directory
    name: Option<String>,
    /// An existing file to use as the relation, instead of a name
    #[arg(long, value_name = "FILE")]
    path: Option<PathBuf>,
}

impl Target {
    fn name(&self) -> &str {
        self.name.as_deref().unwrap_or_default()
    }
}

#[derive(clap::Args)]
pub struct PutArgs {
    #[command(flatten)]
    target: Target,
    /// Also wait until the content is on disk
    #[arg(long)]
    sync: bool,
}

/// Overwrites in place and cuts the rest off last, so that neither unreadable input nor
/// `get x | put x` empties the relation.
pub fn put(backend: &Backend, args: &PutArgs) -> Result<(), Failure> {
    let mut chunk = vec![0; CHUNK_BYTES];
    let mut filled = read_input(&mut chunk)?;
    let relation = match &args.target.path {
        Some(path) => backend.open_path(path, Access::ReadWrite)?,
        None => backend.create(args.target.name())?,
    };
    let mut length = 0;
    while filled > 0 {
        relation.write_at(length, &chunk[..filled])?;
        length += filled as u64;
        filled = read_input(&mut chunk)?;
    }
    relation.set_len(length)?;
    if args.sync {
        relation.sync()?;
    }
    Ok(())
}

pub fn get(backend: &Backend, target: &Target) -> Result<(), Failure> {
    let relation = match &target.path {
        Some(path) => backend.open_path(path, Access::ReadOnly)?,
        None => backend.open(target.name())?,
    };
    let length = relation.len()?;
    let mut chunk = vec![0; CHUNK_BYTES];
    let mut offset = 0;
    while offset < length {
        let wanted = (length - offset).min(CHUNK_BYTES as u64) as usize;
        let filled = relation.read_at(offset, &mut chunk[..wanted])?;
        if filled == 0 || !output::write_bytes(&chunk[..filled])? {
            break;
        }
        offset += filled as u64;
    }
    Ok(())
}

fn read_input(chunk: &mut [u8]) -> Result<usize, Failure> {
    loop {
        match io::stdin().read(chunk) {
            Ok(filled) => return Ok(filled),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(format!("could not read standard input: {error}").into()),
        }
    }
}
