//! The segment's life: adopted from a killed daemon or created, and removed after a clean stop.
//!
//! The lock file names the segment before it exists and until it is gone, so none is ever lost,
//! and no two serve one directory.

use std::fs::File;
use std::io::Read;
use std::thread;
use std::time::{Duration, Instant};

use pagepool_admin as admin;
use pagepool_admin::Statistics;
use pagepool_engine::cluster::{BackendKind, Cluster, DataDir, LockFile, Policies};
use pagepool_engine::pools::{format_segment, segment_size};
use pagepool_engine::relations::Adoption;
use pagepool_engine::storage::{backup, recover};
use pagepool_shmem::crash::{Point, point};
use pagepool_shmem::{Geometry, Phase};
use pagepool_text::rounded_size;
use tracing::info;

use crate::error::{Context, Error, Result};
use crate::memory;
use crate::settings::{MemoryType, Override, Settings, frames_override};

/// How long the children of a killed daemon get to let go of their slots.
const ORPHAN_GRACE: Duration = Duration::from_secs(2);

/// How long the review of an adopted segment waits for a client.
const REVIEW_PATIENCE: Duration = Duration::from_millis(100);

const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

/// The segment that this daemon serves.
pub struct ServedSegment {
    pub cluster: Cluster,
    /// None for a memfd.
    pub name: Option<String>,
    pub bytes: u64,
}

impl ServedSegment {
    /// Adopts the segment that a killed daemon left, or else creates one.
    pub fn obtain(
        dir: &DataDir,
        lock_file: &LockFile,
        settings: &Settings,
        force_adoption: bool,
        warnings: &mut Vec<String>,
        progress: &dyn Fn(String),
    ) -> Result<Self> {
        let policies = &settings.shared_preload_libraries.load(dir.path())?;
        let bytes = segment_size(&settings.geometry(), policies)?;
        let mut follows_lost_segment = false;
        if let Some(token) = lock_file.token()? {
            let name = memory::segment_name(token);
            let leftover = find_leftover(dir, lock_file, token, warnings)?;
            follows_lost_segment = leftover.is_none();
            if let Some(cluster) = leftover {
                if !force_adoption && cluster.lock_file_was_touched()? {
                    return Err(Error::start(format!(
                        "pagepool.lock was touched after the last daemon made its segment; if the \
                         directory was restored from a copy, run {}, and if not, \
                         run ctl start --adopt",
                        removal_command(&name)
                    )));
                }
                cluster.reap_dead();
                cluster.set_lock_timeout(settings.lock_timeout.0);
                let log_is_sound = review_disk(&cluster, &name, force_adoption)?;
                if log_is_sound
                    && cluster.geometry() == settings.geometry()
                    && cluster.policies()?.libraries() == policies.libraries()
                    && settings.shared_memory_type == MemoryType::Named
                {
                    info!("adopted the segment {name} of a daemon that did not stop cleanly");
                    let name = Some(name);
                    return Ok(Self { cluster, name, bytes });
                }
                retire(&cluster)?;
                remove_name(&name)?;
                info!("flushed and removed the segment {name}, which could not serve as it was");
            }
        }
        backup::put_to_use(dir)?;
        recover_logged_relations(dir, warnings, progress)?;
        let created = Self::create(dir, lock_file, settings, policies, bytes, warnings);
        match &created {
            Ok(segment) if follows_lost_segment => segment.cluster.inherit_unsynced_files(),
            Ok(_) => {}
            Err(_) => {
                lock_file.set_token(follows_lost_segment.then_some(LockFile::LOST_SEGMENT))?
            }
        }
        created
    }

    fn create(
        dir: &DataDir,
        lock_file: &LockFile,
        settings: &Settings,
        policies: &Policies,
        bytes: u64,
        warnings: &mut Vec<String>,
    ) -> Result<Self> {
        let size = rounded_size(bytes);
        if let Some(available) = memory::available_bytes().filter(|&available| available < bytes) {
            return Err(Error::start(format!(
                "the segment needs {size} of memory and only {} is available; lower shared_buffers",
                rounded_size(available)
            )));
        }
        let token = random_token()?;
        lock_file.set_token(Some(token))?;

        let mut named = None;
        if settings.shared_memory_type == MemoryType::Named {
            let name = memory::segment_name(token);
            match memory::create_named(&name, bytes, settings.huge_pages) {
                Ok(fd) => named = Some((fd, Some(name))),
                // A memfd may still get them, or fail with the sizes.
                Err(error) if error.kind() == std::io::ErrorKind::Unsupported => {
                    warnings.push("/dev/shm gives no huge pages; using a memfd".to_owned());
                }
                Err(error) => warnings.push(format!(
                    "/dev/shm has {} free and cannot hold the segment of {size} ({error}); using \
                     a memfd, whose unwritten pages are lost if the daemon is killed",
                    rounded_size(memory::free_named_bytes().unwrap_or(0))
                )),
            }
        }
        let (fd, name) = match named {
            Some(named) => named,
            None => {
                let action = format!("reserve {size} of memory (lower shared_buffers)");
                (memory::create_memfd(bytes, settings.huge_pages).trying_to(action)?, None)
            }
        };
        let policy = &settings.buffer_pool_algorithm;
        let cluster =
            format_segment(fd, dir.clone(), &settings.geometry(), token, policies, policy)
                .inspect_err(|_| drop(name.as_deref().map(remove_name)))?;
        cluster.set_lock_timeout(settings.lock_timeout.0);
        admin::redo::set_file_size(&cluster, settings.log_file_size.0);
        cluster.set_phase(Phase::Open);
        Ok(Self { cluster, name, bytes })
    }

    /// The policy that the default pool has now.
    pub fn policy(&self) -> String {
        let default_pool = self.cluster.stats().pools.into_iter().next();
        default_pool.map(|pool| pool.policy).unwrap_or_default()
    }

    /// Removes a segment that has nothing left to write.
    pub fn remove(&self, lock_file: &LockFile) -> Result<()> {
        self.name.as_deref().map(remove_name).transpose()?;
        Ok(lock_file.set_token(None)?)
    }
}

/// Whether a daemon that did not stop cleanly left a segment for the next start to adopt.
pub fn has_leftover_segment(dir: &DataDir) -> bool {
    let Ok(Some(token)) = LockFile::open(dir).and_then(|lock_file| lock_file.token()) else {
        return false;
    };
    matches!(memory::open_named(&memory::segment_name(token)), Ok(Some(_)))
}

/// The settings that a daemon needs to adopt the segment of a killed one, if clients still use that.
pub fn settings_of_used_leftover(dir: &DataDir) -> Option<Vec<Override>> {
    let token = LockFile::open(dir).ok()?.token().ok()??;
    let cluster =
        Cluster::open(memory::open_named(&memory::segment_name(token)).ok()??, dir.clone()).ok()?;
    cluster.reap_dead();
    let is_used = cluster.backends().iter().any(|backend| backend.kind.is_client());
    (is_used && cluster.phase() != Phase::Retired).then(|| geometry_overrides(cluster.geometry()))
}

fn geometry_overrides(geometry: Geometry) -> Vec<Override> {
    let numbers = [
        ("page_size", geometry.page_size),
        ("max_backends", geometry.max_backends),
        ("max_relations", geometry.max_relations),
        ("batch_pages", geometry.batch_pages),
    ];
    let numbers = numbers.map(|(name, value)| (name.to_owned(), value.to_string()));
    let memory = ("shared_memory_type".to_owned(), "named".to_owned());
    [frames_override(geometry.frames.into())].into_iter().chain(numbers).chain([memory]).collect()
}

/// The segment that `token` names, if it may still hold pages of this directory.
fn find_leftover(
    dir: &DataDir,
    lock_file: &LockFile,
    token: u64,
    warnings: &mut Vec<String>,
) -> Result<Option<Cluster>> {
    let name = memory::segment_name(token);
    let Some(fd) = memory::use_named(&name).trying_to(format!("open /dev/shm/{name}"))? else {
        if !soon(|| Ok(lock_file.try_take_from(token)?))? {
            return Err(Error::start(
                "clients still use the segment of the last daemon, which cannot be adopted as it \
                 has no name; let them checkpoint and exit, then start again",
            ));
        }
        warnings.push(
            "the last daemon did not stop cleanly and its segment is gone; \
             changes made after its last checkpoint may be lost"
                .to_owned(),
        );
        return Ok(None);
    };
    match Cluster::open(fd, dir.clone()) {
        Ok(cluster) if cluster.phase() != Phase::Retired => return Ok(Some(cluster)),
        Ok(retired) => {
            // Its stop may have been killed before it had got to every frame.
            retired.hide_pages_if_retired();
            remove_name(&name)?;
        }
        Err(pagepool::Error::UnfinishedSegment) => remove_name(&name)?,
        Err(pagepool::Error::ForeignSegment { .. }) => warnings.push(format!(
            "the segment /dev/shm/{name} belongs to the directory that this one was copied from; \
             it is left alone, and its unwritten pages are not in this copy; see ctl segments"
        )),
        Err(error @ pagepool::Error::VersionMismatch { .. }) => {
            return Err(Error::start(format!(
                "cannot adopt /dev/shm/{name}: {error}; start and stop the release that left it, \
                 or give up its unwritten pages with {}",
                removal_command(&name)
            )));
        }
        Err(error @ pagepool::Error::BadSegment { .. }) => {
            return Err(Error::start(format!(
                "cannot adopt /dev/shm/{name}: {error}; give up its unwritten pages with {}",
                removal_command(&name)
            )));
        }
        Err(error) => return Err(error.into()),
    }
    Ok(None)
}

/// Opens a leftover segment to clients, unless the disk is not as its daemon left it. With `trusts_segment`
/// that is no reason to fail, and it says whether the log can go on.
fn review_disk(cluster: &Cluster, name: &str, trusts_segment: bool) -> Result<bool> {
    let refuse = |problem: String| {
        Error::start(format!(
            "the data directory is not as the last daemon left it: {problem}; if it was rolled back or \
             restored, run {} to take it as it is, or else run ctl start --adopt to write the segment's pages over it",
            removal_command(name)
        ))
    };
    // A client takes its slot and then looks at the phase, so one of us sees the other.
    cluster.set_phase(if cluster.backends().is_empty() { Phase::Reviewing } else { Phase::Open });
    point(Point::ReviewBegun);
    let backend = admin::attach(cluster, BackendKind::Maintenance)
        .inspect_err(|_| cluster.set_phase(Phase::Open))?;
    backend.set_lock_timeout(Some(REVIEW_PATIENCE));
    let is_alone = cluster.phase() == Phase::Reviewing && cluster.backends().len() == 1;
    if !is_alone {
        cluster.set_phase(Phase::Open);
    }
    let adoption =
        Adoption { storage: &backend.as_ref().storage, relations: &backend.as_ref().relations };
    let log_is_sound = match adoption.check_log() {
        Ok(()) => true,
        Err(_) if trusts_segment => false,
        Err(pagepool::Error::LogUnusable { problem, .. }) => return Err(refuse(problem)),
        Err(pagepool::Error::Io { path, .. }) if path.ends_with("pagepool.registry") => {
            return Err(refuse("pagepool.registry is older than the segment, or damaged".into()));
        }
        Err(error) => return Err(error.into()),
    };
    if is_alone && log_is_sound {
        adoption.replay_unsynced()?;
        if !trusts_segment && let Some(relation) = adoption.file_that_lost_writes()? {
            return Err(refuse(format!("the file of relation {relation:?} has lost writes")));
        }
    }
    cluster.set_phase(Phase::Open);
    Ok(log_is_sound)
}

fn recover_logged_relations(
    dir: &DataDir,
    warnings: &mut Vec<String>,
    progress: &dyn Fn(String),
) -> Result<()> {
    let mut last_note = Instant::now();
    let recovered = recover(dir, &mut |done, due| {
        if last_note.elapsed() >= PROGRESS_INTERVAL {
            let line =
                format!("recovery has replayed {} of {}", rounded_size(done), rounded_size(due));
            info!("{line}");
            progress(line);
            last_note = Instant::now();
        }
    })?;
    warnings.extend(recovered.warnings);
    if recovered.records > 0 {
        let (records, size) = (recovered.records, rounded_size(recovered.bytes));
        warnings.push(format!(
            "logged relations were recovered from {records} records ({size}) of the redo log"
        ));
    }
    Ok(())
}

/// Writes out a leftover segment that the new settings cannot use.
fn retire(cluster: &Cluster) -> Result<()> {
    let is_unused = || {
        cluster.reap_dead();
        Ok(cluster.backends().is_empty())
    };
    if !soon(is_unused)? {
        let clients = cluster.backends().into_iter();
        let pids = Vec::from_iter(clients.map(|client| client.pid.to_string())).join(", ");
        let old = cluster.geometry();
        return Err(Error::start(format!(
            "clients (pid {pids}) still use the segment of the last daemon; end them, or start \
             with its settings: -B {} -c page_size={} -c max_backends={} -c max_relations={} \
             -c batch_pages={} -c shared_memory_type=named",
            old.frames, old.page_size, old.max_backends, old.max_relations, old.batch_pages
        )));
    }
    let flushed = admin::attach(cluster, BackendKind::Maintenance);
    flushed
        .and_then(|backend| admin::shut_down(&backend))
        .map_err(|error| Error::start(format!("cannot flush the last daemon's segment: {error}")))
}

fn soon(condition: impl Fn() -> Result<bool>) -> Result<bool> {
    let deadline = Instant::now() + ORPHAN_GRACE;
    while !condition()? {
        if Instant::now() >= deadline {
            return Ok(false);
        }
        thread::sleep(Duration::from_millis(10));
    }
    Ok(true)
}

fn removal_command(name: &str) -> String {
    format!("ctl segments --remove --force {name}")
}

fn remove_name(name: &str) -> Result<()> {
    memory::remove_named(name).trying_to(format!("remove /dev/shm/{name}"))
}

fn random_token() -> Result<u64> {
    let mut bytes = [0; 8];
    File::open("/dev/urandom")
        .and_then(|mut random| random.read_exact(&mut bytes))
        .trying_to("read /dev/urandom")?;
    Ok(u64::from_le_bytes(bytes))
}
