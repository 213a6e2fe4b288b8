//! A seeded run of changes to logged relations from two processes, of which one is killed now and then, and
//! the states that a power cut or a backup may leave of it.

use std::cell::{Cell, RefCell};
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::Path;
use std::rc::Rc;

use pagepool::{Backend, Logging};
use pagepool_admin::cluster;
use pagepool_engine::cluster::DataDir;
use pagepool_engine::storage::{backup, recover, stored_logging, verify};
use pagepool_engine::sys::faults::observe_syncs;
use serde::{Deserialize, Serialize};

use super::steps::{State, Step, all_files, read_state};
use crate::harness::*;

/// Few frames, entries and small files of the log, so that all are reused all the time. The daemon writes
/// nothing.
pub const FLAGS: &str = "-B 6 -c page_size=4kB -c log_file_size=16kB -c log_flush_interval=1d \
    -c batch_pages=4 -c max_relations=5 -c trickle_write_batch_size=0 -c autoprewarm=off";

/// Where a history was at some moment: the latest state that was durable, and the latest begun.
#[derive(Clone, Copy, Debug, Default)]
pub struct Moment {
    durable: usize,
    begun: usize,
}

impl Moment {
    /// The time between `earlier` and this.
    pub fn with_durable_of(self, earlier: Self) -> Self {
        Self { durable: earlier.durable, ..self }
    }
}

/// What the second process says. It waits for an answer to the first two.
#[derive(Serialize, Deserialize)]
enum Report {
    AboutToSync { descriptor: i32 },
    InBackup,
    Done,
}

fn second_process(sandbox: &Sandbox) -> Child {
    sandbox.child(|parent| {
        let (backend, parent) = (parent.connect(), Rc::new(RefCell::new(parent.try_clone())));
        let theirs = parent.clone();
        let report = move |report| {
            theirs.borrow().send(report);
            theirs.borrow_mut().receive::<()>();
        };
        let of_sync = report.clone();
        observe_syncs(Some(Box::new(move |file| {
            of_sync(Report::AboutToSync { descriptor: file.as_raw_fd() })
        })));
        loop {
            let step: Step = parent.borrow_mut().receive();
            step.perform(&backend, || report(Report::InBackup)).unwrap();
            parent.borrow().send(Report::Done);
        }
    })
}

#[derive(Default)]
pub struct History {
    states: RefCell<Vec<State>>,
    pub now: Cell<Moment>,
    /// Backups that were checked, and kills.
    pub counts: Cell<(usize, usize)>,
}

/// Called after each step with `None`, and before each sync of the second process with its file.
type Look<'a> = &'a dyn Fn(Option<&File>);

struct Player<'a> {
    history: &'a History,
    sandbox: &'a Sandbox,
    backend: &'a Backend,
    random: fastrand::Rng,
    look: Look<'a>,
}

impl Player<'_> {
    /// Chooses the next step, and adds the state that it leads to.
    fn begin(&mut self, may_be_backup: bool) -> Step {
        let mut states = self.history.states.borrow_mut();
        let mut state = states.last().unwrap().clone();
        let step = loop {
            match Step::choose(&mut self.random, &state, self.sandbox.path("backup")) {
                Step::Backup(_) if !may_be_backup => {}
                step => break step,
            }
        };
        step.apply(&mut state);
        self.history.now.set(Moment { begun: states.len(), ..self.history.now.get() });
        states.push(state);
        step
    }

    fn end(&self, is_durable: bool) {
        let now = self.history.now.get();
        self.history
            .now
            .set(Moment { durable: if is_durable { now.begun } else { now.durable }, ..now });
        (self.look)(None);
    }

    fn perform(&self, step: &Step) {
        step.perform(self.backend, || ()).unwrap_or_else(|error| panic!("{step:?}: {error}"));
        self.end(step.is_durable());
    }

    /// Has the second process make a step. `false` if it was killed instead.
    fn delegate(&mut self, second: &mut Child, step: &Step) -> bool {
        let mut syncs_to_live =
            if self.random.u8(..5) == 0 { self.random.u32(..6) } else { u32::MAX };
        second.send(step);
        loop {
            match second.receive() {
                Report::Done => return true,
                Report::AboutToSync { .. } if syncs_to_live == 0 => {
                    second.kill();
                    return false;
                }
                Report::AboutToSync { descriptor } => {
                    syncs_to_live -= 1;
                    (self.look)(Some(
                        &File::open(format!("/proc/{}/fd/{descriptor}", second.pid())).unwrap(),
                    ));
                }
                Report::InBackup => {
                    let is_unlocked = with_segment(cluster(self.backend), |it| {
                        it.header.directory.lock().owner().is_none()
                    });
                    for _ in 0..self.random.usize(..4) * usize::from(is_unlocked) {
                        let step = self.begin(false);
                        self.perform(&step);
                    }
                }
            }
            second.resume();
        }
    }

    /// The step has happened whole or not at all, and in the second case it is made again.
    fn follow_kill(&self, step: &Step) {
        let (found, states) = (read_state(self.backend), self.history.states.borrow());
        let [.., before, after] = &states[..] else { unreachable!() };
        assert!(found == *before || found == *after, "{step:?} was made in part");
        if found == *before || matches!(step, Step::Create { .. }) {
            self.perform(step)
        } else {
            self.end(false)
        }
    }

    fn check_backup(&self, path: &Path, first: usize, is_finished: bool) {
        let moment = Moment { durable: first, ..self.history.now.get() };
        match DataDir::open(path).and_then(|dir| backup::verify(&dir)) {
            Ok(Some((_, problems))) => {
                assert_eq!((problems, self.history.check(path, moment)), (vec![], Ok(())))
            }
            other => assert!(!is_finished && other.is_err(), "{other:?}"),
        }
        let _ = fs::remove_dir_all(path);
        self.end(false);
    }
}

impl History {
    /// Makes about `steps` changes.
    pub fn play(
        &self,
        sandbox: &Sandbox,
        backend: &Backend,
        (seed, steps): (u64, usize),
        look: Look<'_>,
    ) {
        let mut player = Player {
            history: self,
            sandbox,
            backend,
            random: fastrand::Rng::with_seed(seed),
            look,
        };
        let mut second = second_process(sandbox);
        self.states.borrow_mut().push(State::new());
        while self.now.get().begun < steps {
            let (step, first) = (player.begin(true), self.now.get().begun);
            if !matches!(step, Step::Backup(_)) && player.random.bool() {
                player.perform(&step);
                continue;
            }
            let is_finished = player.delegate(&mut second, &step);
            match &step {
                Step::Backup(path) => player.check_backup(path, first, is_finished),
                _ if is_finished => player.end(step.is_durable()),
                _ => player.follow_kill(&step),
            }
            if !is_finished {
                second = second_process(sandbox);
            }
            let (backups, kills) = self.counts.get();
            let is_backup = is_finished && matches!(step, Step::Backup(_));
            self.counts.set((backups + usize::from(is_backup), kills + usize::from(!is_finished)));
        }
    }

    /// Recovers `dir`, as it was left at `moment`. It must then have one of the states in between.
    pub fn check(&self, dir: &Path, moment: Moment) -> Result<(), String> {
        let data_dir = DataDir::open(dir).unwrap();
        let mut warnings =
            recover(&data_dir, &mut |_, _| ()).map_err(|error| error.to_string())?.warnings;
        // A cut while they were being turned on gives this one. The states below have each file's logging.
        warnings.retain(|warning| !warning.contains("has no checksums"));
        let sums = verify(&data_dir).map_err(|error| error.to_string())?.unwrap();
        if !warnings.is_empty()
            || sums.iter().any(|file| !file.damaged.is_empty() || file.problem.is_some())
        {
            return Err(format!("{warnings:?}, {sums:?}"));
        }
        let found = Vec::from_iter(all_files().map(|name| (fs::read(dir.join(&name)).ok(), name)));
        let logging_of = stored_logging(&data_dir);
        let matches = |state: &State| {
            found.iter().all(|(bytes, name)| match (state.get(name), bytes) {
                (Some(_), None) => false,
                (Some(_), Some(_)) if logging_of(name) == Logging::Unlogged => false,
                // A relation may have been made or grown by a step that is otherwise lost.
                (expected, bytes) => (bytes.as_deref().unwrap_or_default())
                    .strip_prefix(expected.map_or(&[][..], Vec::as_slice))
                    .is_some_and(|rest| rest.iter().all(|&byte| byte == 0)),
            })
        };
        let is_prefix = self.states.borrow()[moment.durable..=moment.begun].iter().any(matches);
        if is_prefix { Ok(()) } else { Err(format!("no state of {moment:?}")) }
    }
}
