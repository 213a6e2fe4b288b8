//! Hands tasks to forked children: one at a time and in order, but for a stop and a prewarm.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{Read, Seek};
use std::process::ExitStatus;

use nix::unistd::Pid;
use pagepool_admin::control::{Response, decode};
use tracing::warn;

use super::peers::PeerId;
use crate::children::Task;

/// How many children may die on one task before it fails.
const MAX_ATTEMPTS: u32 = 3;

/// A task, and who waits for it.
pub struct Order {
    pub task: Task,
    pub peer: Option<PeerId>,
    /// Lines that go before the task's own in a successful answer.
    pub notes: Vec<String>,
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

/// What is to be done about an order whose child has ended.
pub enum Next {
    Conclude(Order, Response),
    TryAgain(Order),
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

    /// Queues an order, or gives it back if `limit` are waiting already.
    pub fn queue(&mut self, order: Order, limit: usize) -> Option<Order> {
        if self.queue.len() >= limit {
            return Some(order);
        }
        self.queue.push_back(order);
        None
    }

    /// The next order in the queue, if its turn has come.
    pub fn take_due(&mut self) -> Option<Order> {
        let is_free = self.running.iter().all(|running| running.order.task == Task::Prewarm);
        is_free.then(|| self.queue.pop_front())?
    }

    /// Takes note of the child that works on `order`, and will write to `answer`.
    pub fn started(&mut self, mut order: Order, pid: Pid, answer: File) {
        order.attempts += 1;
        self.running.push(Running { order, pid, answer });
    }

    /// `None` if the child had no order.
    pub fn child_ended(&mut self, pid: Pid, status: ExitStatus, may_retry: bool) -> Option<Next> {
        let index = self.pids().position(|running| running == pid)?;
        let Running { order, answer, .. } = self.running.swap_remove(index);
        let death = format!("the process for the {} ended ({status})", order.task.name());
        Some(match read_answer(answer) {
            Some(response) => Next::Conclude(order, response),
            None if order.attempts < MAX_ATTEMPTS && may_retry => {
                warn!("{death}; trying again");
                Next::TryAgain(order)
            }
            None => Next::Conclude(order, Response::Failed(death)),
        })
    }
}

fn read_answer(mut answer: File) -> Option<Response> {
    let mut bytes = Vec::new();
    answer.rewind().ok()?;
    answer.read_to_end(&mut bytes).ok()?;
    Some(decode(&bytes).ok()??.0)
}
