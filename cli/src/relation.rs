//! `pagepool put` and `pagepool get`: streams of bytes into and out of a relation.

use std::io::{self, Read};
use std::path::PathBuf;

use pagepool::{Access, Backend, Logging, Relation, Strategy};
use pagepool_cli_support::output;
use pagepool_cli_support::output::Failure;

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
    pub fn open_to_read(&self, backend: &Backend) -> pagepool::Result<Relation> {
        match &self.path {
            Some(path) => backend.open_path(path, Access::ReadOnly),
            None => backend.open(self.name()),
        }
    }

    pub fn drop_from(&self, backend: &Backend) -> pagepool::Result<()> {
        match (&self.path, self.name()) {
            (Some(path), _) => backend.drop_path(path),
            // As errors name a relation that was opened by path.
            (None, path) if path.starts_with('/') => backend.drop_path(path),
            (None, name) => backend.drop_relation(name),
        }
    }

    fn name(&self) -> &str {
        self.name.as_deref().unwrap_or_default()
    }
}

#[derive(clap::Args)]
pub struct PutArgs {
    #[command(flatten)]
    target: Target,
    /// Also wait until the content is on disk, as it always does for a logged relation
    #[arg(long)]
    sync: bool,
    /// Make the relation logged, so that a power cut tears no page
    #[arg(long, conflicts_with = "path")]
    logged: bool,
    /// Make it logged, and give its pages checksums
    #[arg(long, conflicts_with = "path")]
    checksums: bool,
}

/// Overwrites in place and cuts the rest off last, so that neither unreadable input nor
/// `get x | put x` empties the relation.
pub fn put(backend: &Backend, args: &PutArgs) -> Result<(), Failure> {
    let mut chunk = vec![0; CHUNK_BYTES];
    let mut filled = read_input(&mut chunk)?;
    let mut relation = match &args.target.path {
        Some(path) => backend.open_path(path, Access::ReadWrite)?,
        None if args.checksums => {
            backend.create_logged(args.target.name(), Logging::Checksummed)?
        }
        None if args.logged => backend.create_logged(args.target.name(), Logging::Logged)?,
        None => backend.create(args.target.name())?,
    };
    let (mut length, mut is_bulk) = (0, false);
    while filled > 0 {
        // The input's length is not known, so it takes a ring from the moment that it proves large.
        let blocks = (length + filled as u64) / backend.page_size() as u64;
        if !is_bulk && pagepool_admin::is_bulk(&relation, blocks.try_into().unwrap_or(u32::MAX)) {
            (relation, is_bulk) = (relation.with_strategy(Strategy::BulkWrite), true);
        }
        relation.write_at(length, &chunk[..filled])?;
        length += filled as u64;
        filled = read_input(&mut chunk)?;
    }
    relation.set_len(length)?;
    if relation.logging()? != Logging::Unlogged {
        backend.batch()?.commit_durable()?;
    }
    if args.sync {
        relation.sync()?;
    }
    Ok(())
}

pub fn get(backend: &Backend, target: &Target) -> Result<(), Failure> {
    let relation = target.open_to_read(backend)?;
    let (mut left, mut chunk) = (relation.len()?, Vec::with_capacity(CHUNK_BYTES));
    for page in relation.scan(..)? {
        let (_, page) = match page {
            // It was truncated meanwhile.
            Err(pagepool::Error::BlockOutOfRange { .. }) => break,
            page => page?,
        };
        let length = left.min(page.len() as u64);
        chunk.extend(&page[..length as usize]);
        left -= length;
        // A slow reader of the output must not keep a page latched.
        drop(page);
        if chunk.len() >= CHUNK_BYTES {
            if !output::write_bytes(&chunk)? {
                return Ok(());
            }
            chunk.clear();
        }
    }
    output::write_bytes(&chunk).map(drop)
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
