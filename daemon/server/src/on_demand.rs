//! A daemon that the first client starts, and that belongs to no program.
//!
//! The client may have threads and much memory, so it does not fork the daemon. It executes a fresh
//! process, the *starter*, which reads what is wanted from its standard input and forks the daemon.
#![allow(unsafe_code)]

use std::ffi::OsString;
use std::fmt::Display;
use std::io::{self, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use pagepool::LoadError;
use pagepool_admin::control::{encode, send_all};
use pagepool_engine::sys::standard_streams::StreamsPlugged;

use crate::error::{Context, Error, Result};
use crate::segment::settings_of_used_leftover;
use crate::settings::stored::remembered_overrides;
use crate::settings::{self, Override, Settings};
use crate::start::{read_message, start_detached};
use pagepool_engine::cluster::DataDir;

/// Turns a program that has this crate into a starter, before its `main` runs.
const STARTER_VARIABLE: &str = "PAGEPOOL_STARTER";
const DEFAULT_IDLE_TIMEOUT: &str = "1min";

/// The data directory, and the settings.
type Wish = (OsString, Vec<Override>);

/// For `ConnectOptions::start`: starts a daemon with `settings` whenever none is running.
///
/// That daemon belongs to no program. It logs to its data directory, and stops cleanly when nobody has
/// been attached for `idle_timeout`, which is a minute unless the settings or `pagepool.toml` say
/// otherwise. Any number of processes may race to start it.
///
/// It is started by executing this program again, which turns into the daemon before its `main` runs. So
/// this works in a program with threads, and not in a shared library.
///
/// ```no_run
/// # use pagepool_server as pagepool_daemon;
/// # fn main() -> pagepool::Result<()> {
/// let start = pagepool_daemon::on_demand([("shared_buffers", "64MB")]);
/// let backend = pagepool::ConnectOptions::new().start(start).connect("cache")?;
/// # Ok(()) }
/// ```
pub fn on_demand(
    settings: impl IntoIterator<Item = (impl Into<String>, impl Display)>,
) -> impl Fn(&Path) -> std::result::Result<(), LoadError> + Send + Sync + 'static {
    let settings =
        Vec::from_iter(settings.into_iter().map(|(name, value)| (name.into(), value.to_string())));
    move |dir| {
        if !is_in_main_program() {
            return Err("a shared library cannot start a daemon; run `ctl start`".into());
        }
        let mut starter = Command::new("/proc/self/exe");
        starter.arg0("pagepool").env(STARTER_VARIABLE, "1");
        Ok(start_through(starter, dir, &settings)?)
    }
}

/// Has a daemon started by `starter`, a command that calls [`be_starter`]. It is no error if another
/// process was first.
pub fn start_through(mut starter: Command, dir: &Path, settings: &[Override]) -> Result<()> {
    let plugged = StreamsPlugged::now();
    let (ours, theirs) = UnixStream::pair().trying_to("create a socket pair")?;
    starter.stdin(OwnedFd::from(theirs)).stdout(Stdio::null()).stderr(Stdio::null());
    // Out of the terminal's foreground group, where Ctrl-C would reach it.
    let child = starter.process_group(0).spawn();
    let mut child =
        child.trying_to(format!("run {:?} to start a daemon", starter.get_program()))?;
    drop((starter, plugged));
    let wish: Wish = (dir.into(), settings.to_vec());
    // A starter that has gone shows below.
    let _ = encode(&wish).map(|wish| send_all(&ours, &wish, &[]));
    let failure: Option<Option<String>> = read_message(&ours);
    let status = child.wait().map_or_else(|_| String::new(), |status| format!(" ({status})"));
    let died =
        || Some(format!("the process that was to start the daemon ended{status}; run `ctl start`"));
    failure.unwrap_or_else(died).map_or(Ok(()), |message| Err(Error::start(message)))
}

/// Does the work of a starter, and says whether it could answer.
pub fn be_starter() -> bool {
    let answer = || {
        let mut stream = UnixStream::from(io::stdin().as_fd().try_clone_to_owned().ok()?);
        let (dir, settings): Wish = read_message(&stream)?;
        let failure = match start(dir.as_ref(), settings) {
            Ok(()) | Err(Error::AlreadyRunning { .. }) => None,
            Err(error) => Some(error.to_string()),
        };
        stream.write_all(&encode(&failure).ok()?).ok()
    };
    answer().is_some()
}

fn start(dir: &Path, mut settings: Vec<Override>) -> Result<()> {
    // A daemon that takes a killed one's clients over is that one again, whatever its starter would like.
    if let Some(needed) = DataDir::open(dir).ok().and_then(|dir| settings_of_used_leftover(&dir)) {
        settings = remembered_overrides(dir).unwrap_or_default();
        let wanted =
            Settings::load(dir, &[settings.clone(), needed.clone()].concat(), &mut Vec::new());
        let given = Settings::load(dir, &settings, &mut Vec::new());
        if given.ok().map(|it| it.geometry()) != wanted.ok().map(|it| it.geometry()) {
            settings.extend(needed);
        }
    }
    if !settings::is_in_file(dir, "idle_timeout")? {
        settings.insert(0, ("idle_timeout".into(), DEFAULT_IDLE_TIMEOUT.into()));
    }
    // For the daemon, which inherits it.
    let _ = tracing_subscriber::fmt()
        .with_target(false)
        .with_writer(io::stderr)
        .log_internal_errors(false)
        .try_init();
    start_detached(dir, &settings, false).map(drop)
}

#[used]
#[unsafe(link_section = ".init_array")]
static BEFORE_MAIN: extern "C" fn() = become_starter_if_asked;

extern "C" fn become_starter_if_asked() {
    // SAFETY: neither call has a precondition. A set-user-id program takes no orders from its caller.
    unsafe {
        if std::env::var_os(STARTER_VARIABLE).is_some() && libc::getauxval(libc::AT_SECURE) == 0 {
            libc::_exit((!be_starter()).into());
        }
    }
}

/// Whether executing this program again would run [`BEFORE_MAIN`].
fn is_in_main_program() -> bool {
    let base_of = |address: *const libc::c_void| {
        // SAFETY: the record is plain pointers, and the call only looks the address up.
        unsafe {
            let mut found: libc::Dl_info = std::mem::zeroed();
            libc::dladdr(address, &mut found);
            found.dli_fbase
        }
    };
    // SAFETY: the call has no precondition.
    let program_headers = unsafe { libc::getauxval(libc::AT_PHDR) };
    base_of((&raw const BEFORE_MAIN).cast())
        == base_of(std::ptr::without_provenance(program_headers as usize))
}
