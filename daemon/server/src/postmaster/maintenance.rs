//! Hands tasks to forked children: one at a time and in order, but for a stop and a prewarm.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{Read, Seek};
use std::process::ExitStatus;

use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::unistd::Pid;
use pagepool_admin::control::{Response, decode};
use tracing::{error, warn};

use super::Postmaster;
use super::peers::PeerId;
use crate::children::Task;
use crate::error::{Context, Result};

/// How many children may die on one task before it fails.
const MAX_ATTEMPTS: u32 = 3;

/// A task, and who waits for it.
pub struct Order {
    task: Task,
    peer: Option<PeerId>,
    /// Lines that go before the task's own in a successful answer.
    notes: Vec<String>,
    attempts: u32,
}

impl Order {
    pub fn new(task: Task, peer: Option<PeerId>, notes: Vec<String>) -> Self {
        Self { task, peer, notes, attempts: 0 }
    }
}

struct Running {
    order: Order,
    pid: Pid,
    /// A file and not a pipe, so that neither end ever waits for the other.
    answer: File,
}

#[derive(Default)]
pub struct Maintenance {
    queue: VecDeque<Order>,
    running: Vec<Running>,
}

impl Maintenance {
    pub fn pids(&self) -> impl Iterator<Item = Pid> {
        self.running.iter().map(|running| running.pid)
    }

    fn orders(&self) -> impl Iterator<Item = &Order> {
        let running = self.running.iter().map(|running| &running.order);
        running.chain(&self.queue)
    }

    /// The peers that are still owed an answer.
    pub fn peers(&self) -> Vec<PeerId> {
        self.orders().filter_map(|order| order.peer).collect()
    }
}

impl Postmaster {
    pub(super) fn order(&mut self, order: Order) {
        // Waiting peers must leave room for a status or a stop.
        let limit = self.peers.limit() / 2;
        if order.task.is_shut_down() || order.task == Task::Prewarm {
            self.start_task(order);
        } else if self.maintenance.queue.len() < limit {
            self.maintenance.queue.push_back(order);
        } else {
            let busy = format!("{limit} requests are waiting already; try again later");
            self.conclude(order, Response::Failed(busy));
        }
    }

    pub(super) fn tend_maintenance(&mut self) {
        while self.maintenance.running.iter().all(|it| it.order.task == Task::Prewarm)
            && !self.is_closing()
        {
            let Some(order) = self.maintenance.queue.pop_front() else {
                break;
            };
            self.start_task(order);
        }
    }

    fn start_task(&mut self, mut order: Order) {
        order.attempts += 1;
        match self.fork_task(&order.task) {
            Ok((pid, answer)) => {
                let running = Running { order, pid, answer };
                self.maintenance.running.push(running);
            }
            Err(error) => self.conclude(order, Response::Failed(error.to_string())),
        }
    }

    fn fork_task(&mut self, task: &Task) -> Result<(Pid, File)> {
        let answer = memfd_create("answer", MFdFlags::MFD_CLOEXEC).trying_to("create a memfd")?;
        let answer = File::from(answer);
        let pid = self.fork(task.name(), |this| task.run(&this.segment.cluster, &answer))?;
        Ok((pid, answer))
    }

    pub(super) fn task_ended(&mut self, pid: Pid, status: ExitStatus) {
        let Some(index) = self.maintenance.pids().position(|running| running == pid) else {
            return;
        };
        let Running { order, answer, .. } = self.maintenance.running.swap_remove(index);
        let death = format!("the process for the {} ended ({status})", order.task.name());
        match read_answer(answer) {
            Some(response) => self.conclude(order, response),
            None if order.attempts < MAX_ATTEMPTS && !self.is_exiting() => {
                warn!("{death}; trying again");
                self.start_task(order);
            }
            None => self.conclude(order, Response::Failed(death)),
        }
    }

    fn conclude(&mut self, order: Order, mut response: Response) {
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
}

fn read_answer(mut answer: File) -> Option<Response> {
    let mut bytes = Vec::new();
    answer.rewind().ok()?;
    answer.read_to_end(&mut bytes).ok()?;
    Some(decode(&bytes).ok()??.0)
}
