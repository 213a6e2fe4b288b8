//! Forking each kind of child. The lists of children say what is due, and hear how it went.

use std::ffi::CString;
use std::fs::File;
use std::os::fd::OwnedFd;

use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::prctl;
use nix::sys::signal::Signal;
use nix::unistd::{Pid, getpid, getppid};
use pagepool_admin::control::{Launch, Response};
use tracing::error;

use super::Postmaster;
use super::background::duties;
use super::maintenance::{Maintenance, Order};
use super::peers::{PeerId, Peers};
use super::sql::SqlServer;
use super::witnesses::Witnesses;
use super::workers::Supervised;
use crate::children::Task;
use crate::error::{Context, Error, Result};
use crate::process::ForkPermit;

impl Postmaster {
    /// Runs `body` in a child that holds none of the postmaster's sockets and gets SIGTERM when
    /// the postmaster dies. Signals stay blocked until `body` sets its own mask.
    fn fork(&mut self, name: &str, body: impl FnOnce(&mut Self) -> i32) -> Result<Pid> {
        let postmaster = getpid();
        ForkPermit::single_threaded()?.fork(|| {
            (self.signals, self.listener) = (None, None);
            self.sql = SqlServer::default();
            self.peers = Peers::new(0);
            self.maintenance = Maintenance::default();
            self.witnesses = Witnesses::default();
            self.workers.all.clear();
            // Only for `ps` to show.
            let _ = CString::new(format!("pp {name}")).map(|name| prctl::set_name(&name));
            if prctl::set_pdeathsig(Signal::SIGTERM).is_err() || getppid() != postmaster {
                return 1;
            }
            body(self)
        })
    }

    /// Makes the standing children match the settings. One whose duty has changed is replaced.
    pub(super) fn tend_background(&mut self) {
        let wanted = if self.is_closing() {
            Vec::new()
        } else {
            duties(&self.settings, &self.segment.cluster)
        };
        for duty in self.background.tend(wanted) {
            let forked = self.fork(duty.name(), |this| duty.run(&this.segment.cluster));
            self.background.started(duty, forked);
        }
    }

    pub(super) fn order(&mut self, order: Order) {
        // Waiting peers must leave room for a status or a stop.
        let limit = self.peers.limit() / 2;
        if order.task.is_shut_down() || order.task == Task::Prewarm {
            self.start_task(order);
        } else if let Some(order) = self.maintenance.queue(order, limit) {
            let busy = format!("{limit} requests are waiting already; try again later");
            self.conclude(order, Response::Failed(busy));
        }
    }

    pub(super) fn tend_maintenance(&mut self) {
        while !self.is_closing()
            && let Some(order) = self.maintenance.take_due()
        {
            self.start_task(order);
        }
    }

    pub(super) fn start_task(&mut self, order: Order) {
        match self.fork_task(&order.task) {
            Ok((pid, answer)) => self.maintenance.started(order, pid, answer),
            Err(error) => self.conclude(order, Response::Failed(error.to_string())),
        }
    }

    fn fork_task(&mut self, task: &Task) -> Result<(Pid, File)> {
        let answer = memfd_create("answer", MFdFlags::MFD_CLOEXEC).trying_to("create a memfd")?;
        let answer = File::from(answer);
        let pid = self.fork(task.name(), |this| task.run(&this.segment.cluster, &answer))?;
        Ok((pid, answer))
    }

    pub(super) fn conclude(&mut self, order: Order, mut response: Response) {
        match &mut response {
            Response::Done(notes) => drop(notes.splice(..0, order.notes)),
            Response::Failed(message) if !self.is_exiting() => error!("{message}"),
            _ => {}
        }
        if let Some(peer) = order.peer {
            self.peers.answer(peer, &response);
        }
        if order.task.is_shut_down() {
            self.shut_down_ended(response);
        }
    }

    pub(super) fn launch(
        &mut self,
        id: PeerId,
        launch: Launch,
        mut descriptors: Vec<OwnedFd>,
    ) -> Result<()> {
        if self.stop.is_some() {
            return Err(Error::start("the daemon is stopping"));
        }
        self.workers.admit(&launch, descriptors.len(), self.plan.job.is_some())?;
        let report_pipe = descriptors.remove(0);
        let mut worker = Supervised::new(id, launch, descriptors);
        let pid = self.fork_worker(&mut worker, Some(report_pipe))?;
        worker.launched(pid, self.peers.take(id));
        self.workers.all.push(worker);
        Ok(())
    }

    pub(super) fn tend_workers(&mut self) {
        self.workers.tend();
        while let Some(index) = self.workers.due() {
            let mut worker = self.workers.all.remove(index);
            let forked = self.fork_worker(&mut worker, None);
            worker.restarted(forked);
            self.workers.all.insert(index, worker);
        }
    }

    /// `worker` must be out of the list, which the child empties.
    fn fork_worker(
        &mut self,
        worker: &mut Supervised,
        report_pipe: Option<OwnedFd>,
    ) -> Result<Pid> {
        self.fork("worker", |this| {
            worker.run(&this.segment.cluster, this.plan.job.take(), report_pipe)
        })
    }

    pub(super) fn accept_sql(&mut self) {
        #[cfg(feature = "sql")]
        if let Some((stream, has_room)) = self.sql.accept(self.is_exiting()) {
            use crate::sql::session;
            match self.fork("sql", |this| session::serve(&this.segment.cluster, &stream, has_room))
            {
                Ok(pid) => self.sql.started(pid, has_room),
                Err(error) => session::refuse(&stream, &error.to_string()),
            }
        }
    }
}
