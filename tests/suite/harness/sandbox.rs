//! A test's own corner of the machine.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{fs, thread};

use pagepool::{Backend, PoolStats, Relation};
use pagepool_admin::Statistics;
use pagepool_admin::control::Status;
use pagepool_engine::cluster::Cluster;
use pagepool_engine::sys::faults::{PLAN_VARIABLE, Plan};

use super::child::{Child, Role, THIS_BINARY};
use super::command::Invocation;
use super::janitor;

/// Keeps segments small, and lets no wait time out merely because the machine is busy.
pub const TEST_SETTINGS: &str = "-c max_backends=16 -c max_relations=64 -c lock_timeout=30s";

/// A temporary directory with a data directory `data` in it.
///
/// Commands and children run in it, with `PAGEPOOL_DATA`, `HOME` and `TMPDIR` inside it. However
/// the test ends, every process that came from it is killed, and it is removed with the segment of
/// each data directory in it. So move a data directory aside rather than deleting it.
pub struct Sandbox {
    root: PathBuf,
    janitor: Child,
}

impl Sandbox {
    /// A sandbox with no daemon, and no data directory yet.
    pub fn new() -> Self {
        let root = tempfile::TempDir::with_prefix("pagepool-test-").unwrap().keep();
        let root = root.canonicalize().unwrap();
        let janitor = janitor::start(&root);
        fs::create_dir(root.join("tmp")).unwrap();
        Self { root, janitor }
    }

    /// A sandbox after [`Sandbox::start`].
    #[track_caller]
    pub fn running(flags: &str) -> Self {
        let sandbox = Self::new();
        sandbox.start(flags);
        sandbox
    }

    /// As [`Sandbox::running`], with processes that obey its [`Sandbox::plan`].
    #[track_caller]
    pub fn with_plan(flags: &str) -> (Self, Plan) {
        let sandbox = Self::new();
        let plan = sandbox.plan();
        sandbox.start(flags);
        (sandbox, plan)
    }

    /// Runs `ctl start` with [`TEST_SETTINGS`] and then `flags`, which should size the pool.
    #[track_caller]
    pub fn start(&self, flags: &str) {
        self.ctl(&format!("start {TEST_SETTINGS} {flags}")).succeeds();
    }

    /// The traps and faults of the processes that start in the sandbox after the first call.
    pub fn plan(&self) -> Plan {
        Plan::open(&self.path("faults")).unwrap()
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn path(&self, relative: &str) -> PathBuf {
        self.root.join(relative)
    }

    pub fn data_dir(&self) -> PathBuf {
        self.path("data")
    }

    /// Reads a file itself, not through the pool.
    #[track_caller]
    pub fn read(&self, relative: &str) -> Vec<u8> {
        fs::read(self.path(relative)).unwrap()
    }

    /// Writes a file, making its directory if need be.
    #[track_caller]
    pub fn write(&self, relative: &str, bytes: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(relative);
        fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(&path, bytes)).unwrap();
        path
    }

    /// The names in a directory, sorted.
    #[track_caller]
    pub fn list(&self, relative: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(relative)).unwrap();
        let mut names: Vec<_> =
            entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    pub fn ctl(&self, words: &str) -> Invocation {
        Invocation::new(self.command(env!("CARGO_BIN_EXE_test-ctl")), words)
    }

    /// psql, pointed at the data directory, with none of the user's own settings.
    pub fn psql(&self, words: &str) -> Invocation {
        let mut command = self.command("psql");
        for (name, _) in std::env::vars_os() {
            if name.as_encoded_bytes().starts_with(b"PG") {
                command.env_remove(name);
            }
        }
        command.env("LC_ALL", "C.UTF-8").args(["-X", "-U", "anyone", "-h"]).arg(self.data_dir());
        Invocation::new(command, words)
    }

    pub fn pagepool(&self, words: &str) -> Invocation {
        Invocation::new(self.command(env!("CARGO_BIN_EXE_test-pagepool")), words)
    }

    /// Any other program.
    pub fn program(&self, name: &str) -> Invocation {
        Invocation::new(self.command(name), "")
    }

    /// Runs a closure that captures nothing in a new process.
    pub fn child(&self, role: Role) -> Child {
        Child::spawn(self.command(THIS_BINARY), role)
    }

    /// Runs a child to its end. It first says whether it could mount what it needs.
    #[track_caller]
    pub fn run_with_mounts(&self, role: Role) {
        let mut child = self.child(role);
        if !child.receive::<bool>() {
            super::skip(thread::current().name().unwrap_or("a test"), "no privilege to mount");
            assert!(std::env::var_os("CI").is_none(), "CI skips nothing");
        }
        child.finish();
    }

    /// Attaches this thread as a new backend.
    #[track_caller]
    pub fn connect(&self) -> Backend {
        pagepool::connect(self.data_dir()).unwrap()
    }

    /// Creates a relation of zero-filled pages, through a backend of its own.
    #[track_caller]
    pub fn relation(&self, name: &str, pages: u32) -> Relation {
        let relation = self.connect().create(name).unwrap();
        relation.extend(pages).unwrap();
        relation
    }

    /// A view of the segment that takes no slot and, unlike a backend, reaps nobody.
    #[track_caller]
    pub fn cluster(&self) -> Cluster {
        Cluster::connect(self.data_dir()).unwrap()
    }

    /// The default pool's counters.
    #[track_caller]
    pub fn pool(&self) -> PoolStats {
        self.cluster().stats().pools.remove(0)
    }

    /// What `ctl status --json` says of the running daemon.
    #[track_caller]
    pub fn status(&self) -> Status {
        serde_json::from_value(self.ctl("status --json").succeeds().json()).unwrap()
    }

    /// The pid of a backend of this kind, such as `checkpointer`.
    #[track_caller]
    pub fn pid_of(&self, kind: &str) -> Option<u32> {
        self.status().backends.iter().find(|backend| backend.kind == kind).map(|it| it.pid)
    }

    /// The data directory's file in `/dev/shm`, if it has one.
    pub fn segment_file(&self) -> Option<PathBuf> {
        janitor::segment_of(&self.data_dir()).filter(|file| file.exists())
    }

    /// Every live process that came from this sandbox.
    pub fn processes(&self) -> Vec<u32> {
        janitor::processes(&self.root)
    }

    /// Asserts that the segment's invariants hold and that nothing is pinned.
    #[track_caller]
    pub fn assert_sound(&self) {
        self.ctl("check").succeeds();
        let backends = self.cluster().backends();
        let leaked = backends.iter().find(|backend| backend.kind.is_client() && backend.pins > 0);
        assert!(leaked.is_none(), "pins are left: {leaked:?}");
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(&self.root)
            .env(janitor::MARK, &self.root)
            .env("PAGEPOOL_DATA", self.data_dir())
            .env(PLAN_VARIABLE, self.path("faults"))
            .env("HOME", self.path("home"))
            .env("TMPDIR", self.path("tmp"))
            .env_remove("XDG_DATA_HOME")
            .env_remove("PAGEPOOL_LOG");
        command
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        if !thread::panicking() {
            return self.janitor.finish();
        }
        if let Ok(log) = fs::read_to_string(self.path("data/pagepool.log")) {
            eprintln!("--- the daemon's log:\n{log}");
        }
        // A second panic would abort every test.
        thread::scope(|scope| drop(scope.spawn(|| self.janitor.finish()).join()));
    }
}
