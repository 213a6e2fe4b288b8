//! What the postmaster does for each request.

use std::os::fd::AsFd;

use pagepool_admin::Statistics;
use pagepool_admin::control::{BackendStatus, Request, Response, Status};
use tracing::{error, info, warn};

use super::Postmaster;
use super::maintenance::Order;
use super::peers::{Call, PeerId, wire_form};
use crate::children::Task;
use crate::settings::{Settings, stored};

impl Postmaster {
    pub(super) fn handle(&mut self, peer: PeerId, call: Call) {
        let (request, descriptors) = match call {
            Call::Stop(mode) => return self.request_stop(mode, Some(peer)),
            Call::Request(request, descriptors) => (request, descriptors),
        };
        let order = |task| Order::new(task, Some(peer), Vec::new());
        match request {
            Request::Segment => {
                let segment = [self.segment.cluster.segment_fd()];
                let bytes = wire_form(&Response::Descriptor);
                self.peers.answer_with(peer, bytes, &segment);
            }
            Request::Status => {
                let status = Response::Status(Box::new(self.status()));
                self.peers.answer(peer, &status);
            }
            Request::Checkpoint => self.order(order(Task::Checkpoint)),
            Request::Check => self.order(order(Task::Check)),
            Request::Reload { forget } => {
                stored::forget(&mut self.plan.overrides, &forget);
                self.reload(Some(peer));
            }
            Request::KeepWitnesses(sync) => {
                self.witnesses.keep(&self.segment.cluster, sync, descriptors);
                self.peers.answer(peer, &Response::Done(Vec::new()));
            }
            Request::Witness(sync) => match self.witnesses.take(sync) {
                Some(witness) => self.peers.answer_with(
                    peer,
                    wire_form(&Response::Descriptor),
                    &[witness.as_fd()],
                ),
                None => self
                    .peers
                    .answer(peer, &Response::Failed("that sync has no witness".to_owned())),
            },
            Request::Launch(launch) => self.launch(peer, launch, descriptors),
        }
    }

    /// Applies the settings file, or nothing if it has an error.
    pub(super) fn reload(&mut self, peer: Option<PeerId>) {
        let mut warnings = Vec::new();
        let response = match Settings::load(self.dir.path(), &self.plan.overrides, &mut warnings) {
            Ok(new) => {
                let mut notes = self.settings.reload_from(&new);
                notes.iter().for_each(|note| info!("{note}"));
                warnings.iter().for_each(|warning| warn!("{warning}"));
                notes.extend(warnings.iter().map(|it| format!("warning: {it}")));
                let cluster = &self.segment.cluster;
                cluster.set_lock_timeout(self.settings.lock_timeout.0);
                return self.order(Order::new(Task::Configure(self.settings.pools()), peer, notes));
            }
            Err(error) => {
                let message = format!("{error}; the daemon keeps its old settings");
                error!("{message}");
                Response::Failed(message)
            }
        };
        if let Some(peer) = peer {
            self.peers.answer(peer, &response);
        }
    }

    fn status(&self) -> Status {
        let cluster = &self.segment.cluster;
        cluster.reap_dead();
        let background = self.background.iter().filter_map(|child| child.problem());
        let workers = self.workers.iter().filter_map(|worker| worker.problem());
        let problems: Vec<_> = background.chain(workers).collect();
        let state = match self.stop {
            Some(_) => "stopping",
            None if problems.is_empty() => "running",
            None => "degraded",
        };
        let mut settings = self.settings.shown();
        // They differ while a change is under way, or after one has failed.
        settings.insert("buffer_pool_algorithm".to_owned(), self.segment.policy());
        let backends = cluster.backends().into_iter().map(|backend| BackendStatus {
            slot: backend.slot,
            pid: backend.pid,
            kind: backend.kind.to_string(),
            pins: backend.pins,
        });
        Status {
            state: state.to_owned(),
            pid: std::process::id(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            data_dir: self.dir.path().display().to_string(),
            uptime_seconds: self.started.elapsed().as_secs(),
            problems,
            segment_name: self.segment.name.clone(),
            segment_bytes: self.segment.bytes,
            frames: cluster.geometry().frames,
            settings,
            backends: backends.collect(),
            workers: self.workers.iter().map(|worker| worker.status()).collect(),
        }
    }
}
