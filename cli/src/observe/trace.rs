//! `ctl trace`: the backends' accesses, as a file that `pagepool sim` reads.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, BufWriter, ErrorKind, Write};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::time::Duration;

use flate2::write::GzEncoder;
use pagepool_admin::Statistics;
use pagepool_cli_support::output::{Failure, printable};
use pagepool_cli_support::{args, output};
use pagepool_engine::cluster::Cluster;
use pagepool_engine::pools::Record;

use super::recording::Recording;

#[derive(clap::Args)]
pub struct Args {
    /// How long to record
    #[arg(long, value_name = "S", default_value = "10", value_parser = args::seconds)]
    seconds: Duration,
    /// The file to write, compressed if it ends in .zst or .gz; - is standard output
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// Record every access to this share of the pages, as 1% or 0.01, and none to the others
    #[arg(long, value_name = "SHARE", default_value = "100%", value_parser = args::share)]
    sample: f64,
    /// Record this pool only
    #[arg(long, value_name = "NAME")]
    pool: Option<String>,
    /// Print the summary as one JSON document
    #[arg(long)]
    json: bool,
}

/// Unlike a drop, `finish` reports a failure to write the end.
enum Sink {
    Plain(Box<dyn Write>),
    Gzip(GzEncoder<File>),
    Zstd(zstd::Encoder<'static, File>),
}

impl Sink {
    fn create(path: &Path) -> io::Result<Self> {
        let has = |wanted| path.extension().is_some_and(|found| found.eq_ignore_ascii_case(wanted));
        Ok(if path == Path::new("-") {
            Self::Plain(Box::new(io::stdout()))
        } else if has("gz") {
            Self::Gzip(GzEncoder::new(File::create(path)?, flate2::Compression::fast()))
        } else if has("zst") {
            Self::Zstd(zstd::Encoder::new(File::create(path)?, 1)?)
        } else {
            Self::Plain(Box::new(File::create(path)?))
        })
    }

    fn writer(&mut self) -> &mut dyn Write {
        match self {
            Self::Plain(writer) => writer,
            Self::Gzip(writer) => writer,
            Self::Zstd(writer) => writer,
        }
    }

    fn finish(self) -> io::Result<()> {
        match self {
            Self::Plain(mut writer) => writer.flush(),
            Self::Gzip(writer) => writer.finish().map(drop),
            Self::Zstd(writer) => writer.finish().map(drop),
        }
    }
}

fn pool_number(cluster: &Cluster, name: &str) -> Result<u8, Failure> {
    let pool = cluster.stats().pools.into_iter().find(|pool| pool.name == name);
    let number = pool.and_then(|pool| cluster.pool_number(pool.oid));
    number
        .ok_or_else(|| Failure::usage(format!("there is no pool {name:?}; `ctl stats` lists them")))
}

pub fn run(dir: &Path, args: &Args) -> Result<(), Failure> {
    let is_piped = args.output == Path::new("-");
    if is_piped && args.json {
        return Err(Failure::usage("the trace and --json cannot both go to standard output"));
    }
    let cluster = Cluster::connect(dir)?;
    let pool = args.pool.as_deref().map(|name| pool_number(&cluster, name)).transpose()?;
    let recording = Recording::prepare(&cluster)?;
    let failed =
        |error| Failure::new(format!("could not write {}: {error}", args.output.display()));
    let flow = |written: io::Result<()>| match written {
        Ok(()) => Ok(ControlFlow::Continue(())),
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(ControlFlow::Break(())),
        Err(error) => Err(failed(error)),
    };
    let mut sink = Sink::create(&args.output).map_err(failed)?;
    let mut out = BufWriter::with_capacity(1 << 18, sink.writer());
    writeln!(out, "# pagepool trace 1: each line is relation * 2^32 + block").map_err(failed)?;

    let (mut count, mut relations, mut last) = (0u64, BTreeSet::new(), 0);
    let consume = |records: &[Record]| {
        let mut wanted =
            records.iter().filter(|record| pool.is_none_or(|pool| pool == record.pool));
        flow(wanted.try_for_each(|record| {
            if std::mem::replace(&mut last, record.relation()) != last {
                relations.insert(last);
            }
            count += 1;
            writeln!(out, "{}", record.page)
        }))
    };
    let (taken, dropped) = recording.run(args.sample, args.seconds, consume, || ())?;

    let mut end = String::new();
    for id in relations {
        let name = cluster.name_of(id).unwrap_or_else(|| "(dropped)".to_owned());
        end += &format!("# relation {id}: {}\n", printable(&name));
    }
    end += &format!("# sample {}, dropped {dropped}\n", args.sample);
    let written = out.write_all(end.as_bytes()).and_then(|()| out.flush());
    drop(out);
    let _is_read = flow(written.and_then(|()| sink.finish()))?;

    let seconds = taken.as_secs_f64();
    if args.json {
        let sample = args.sample;
        return output::print_json(
            &serde_json::json!({ "records": count, "dropped": dropped, "seconds": seconds, "sample": sample }),
        );
    }
    let hint = if dropped > 0 { "; --sample lightens the load" } else { "" };
    let summary = format!("recorded {count} accesses in {seconds:.1} s, dropped {dropped}{hint}");
    if is_piped {
        output::note(&summary);
        return Ok(());
    }
    output::print(&summary)
}
