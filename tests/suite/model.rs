//! The pool's bytes against a plain copy in memory, under seeded random operations.

use std::ops::Range;
use std::panic::{self, AssertUnwindSafe};

use fastrand::Rng;
use pagepool::{Backend, Batch, Error, Relation};
use pagepool_admin as admin;

use crate::harness::*;

const NAMES: [&str; 2] = ["a", "b"];
const MAX_PAGES: usize = 12;
const STEPS: u32 = 1500;

/// One backend, with a handle for each of [`NAMES`].
struct Client {
    backend: Backend,
    relations: [Relation; 2],
}

impl Client {
    fn connect(sandbox: &Sandbox) -> Self {
        let backend = sandbox.connect();
        Self { relations: NAMES.map(|name| backend.create(name).unwrap()), backend }
    }
}

/// What each relation must hold.
type Copies = [Vec<u8>; 2];

/// The source of operations, for a pool of this shape.
struct Dice {
    rng: Rng,
    frames: usize,
    page_size: usize,
}

impl Dice {
    /// A place up to `limit`, most often at or beside a page boundary.
    fn place(&mut self, limit: usize) -> usize {
        let place = self.rng.usize(..=limit);
        let boundary = place - place % self.page_size;
        let places = [place, place, boundary, boundary + 1, boundary.saturating_sub(1), limit];
        self.rng.choice(places).unwrap().min(limit)
    }

    fn range(&mut self, limit: usize) -> Range<usize> {
        let (a, b) = (self.place(limit), self.place(limit));
        a.min(b)..a.max(b)
    }

    /// A block of `copy`, and where its bytes are.
    fn page(&mut self, copy: &[u8]) -> Option<(u32, Range<usize>)> {
        let block = self.rng.choice(0..copy.len().div_ceil(self.page_size))?;
        let start = block * self.page_size;
        Some((block as u32, start..copy.len().min(start + self.page_size)))
    }

    /// Gives the same new bytes to both, which must have been equal.
    fn scribble(&mut self, pool: &mut [u8], copy: &mut [u8]) {
        assert_same_bytes(pool, copy, "what was lent for a change");
        self.rng.fill(copy);
        pool.copy_from_slice(copy);
    }
}

struct Trial {
    clients: Vec<Client>,
    copies: Copies,
    dice: Dice,
    sandbox: Sandbox,
}

impl Trial {
    fn step(&mut self) {
        let Self { clients, copies, dice, sandbox } = self;
        let client = &clients[dice.rng.usize(..clients.len())];
        let which = dice.rng.usize(..NAMES.len());
        let (backend, relation, copy) =
            (&client.backend, &client.relations[which], &mut copies[which]);
        let (page_size, limit) = (dice.page_size, MAX_PAGES * dice.page_size);
        match dice.rng.u32(..1000) {
            0..300 => batch(client, copies, dice),
            300..450 => read_page(relation, copy, dice),
            450..550 => {
                let range = dice.range(limit);
                let mut buffer = vec![0xee; range.len()];
                let filled = relation.read_at(range.start as u64, &mut buffer).unwrap();
                let inside = range.start.min(copy.len())..range.end.min(copy.len());
                assert_same_bytes(&buffer[..filled], &copy[inside], "read_at");
            }
            550..650 => {
                let range = dice.range(limit);
                let bytes = random_bytes(dice.rng.u64(..), range.len());
                relation.write_at(range.start as u64, &bytes).unwrap();
                if !range.is_empty() {
                    copy.resize(copy.len().max(range.end), 0);
                    copy[range].copy_from_slice(&bytes);
                }
            }
            650..720 => {
                if let Some((block, bytes)) = dice.page(copy) {
                    let mut latch = relation.exclusive(block).unwrap();
                    latch.update(|page| dice.scribble(page, &mut copy[bytes])).unwrap();
                }
            }
            720..770 => {
                let old = copy.len().div_ceil(page_size);
                let added = dice.rng.usize(..=3).min(MAX_PAGES - old);
                assert_eq!(relation.extend(added as u32).unwrap(), old as u32);
                copy.resize((old + added) * page_size, 0);
            }
            770..810 => {
                let blocks = dice.rng.usize(..=MAX_PAGES);
                relation.truncate(blocks as u32).unwrap();
                copy.truncate(blocks * page_size);
            }
            810..880 => {
                copy.resize(dice.place(limit), 0);
                relation.set_len(copy.len() as u64).unwrap();
            }
            880..930 => {
                let block = dice.rng.u32(..MAX_PAGES as u32);
                backend.evict(relation, block).unwrap();
                assert!(!backend.evict(relation, block).unwrap(), "an evicted page stayed");
            }
            930..945 => {
                relation.sync().unwrap();
                assert_same_bytes(&file(sandbox, NAMES[which]), copy, "a synced file");
            }
            945..950 => {
                backend.checkpoint().unwrap();
                self.compare_files();
            }
            950..960 => {
                backend.drop_relation(NAMES[which]).unwrap();
                copy.clear();
                for Client { backend, relations } in clients.iter_mut() {
                    let stale = std::mem::replace(
                        &mut relations[which],
                        backend.create(NAMES[which]).unwrap(),
                    );
                    assert_fails!(stale.read(0), Error::Dropped);
                }
            }
            960..975 => {
                admin::set_policy(backend, dice.rng.choice(evicting_policies()).unwrap()).unwrap()
            }
            975..985 => _ = admin::trickle(backend, 0, 4).unwrap(),
            985..997 => self.compare_pool(),
            _ => self.restart(),
        }
        for (relation, copy) in self.clients[0].relations.iter().zip(&self.copies) {
            assert_eq!(relation.len().unwrap(), copy.len() as u64);
        }
    }

    fn restart(&mut self) {
        self.clients.clear();
        if self.dice.rng.bool() {
            self.sandbox.ctl("restart").succeeds();
            self.compare_files();
        } else {
            self.sandbox.ctl("restart -m immediate").succeeds();
        }
        self.connect();
    }

    fn connect(&mut self) {
        self.clients = vec![Client::connect(&self.sandbox), Client::connect(&self.sandbox)];
    }

    fn compare_pool(&self) {
        let Client { backend, relations } = &self.clients[0];
        assert_eq!(admin::check(backend).unwrap(), [""; 0]);
        for (relation, copy) in relations.iter().zip(&self.copies) {
            assert_same_bytes(&contents(relation), copy, relation.name());
        }
    }

    fn compare_files(&self) {
        for (name, copy) in NAMES.iter().zip(&self.copies) {
            assert_same_bytes(&file(&self.sandbox, name), copy, &format!("the file {name}"));
        }
    }
}

fn file(sandbox: &Sandbox, name: &str) -> Vec<u8> {
    sandbox.read(&format!("data/{name}"))
}

fn read_page(relation: &Relation, copy: &[u8], dice: &mut Dice) {
    let end = copy.len().div_ceil(dice.page_size) as u32;
    assert_fails!(relation.read(end), Error::BlockOutOfRange { .. });
    if let Some((block, bytes)) = dice.page(copy) {
        let mut expected = copy[bytes].to_vec();
        expected.resize(dice.page_size, 0);
        let page = match dice.rng.bool() {
            true => relation.read(block).unwrap().to_vec(),
            false => relation.pin(block).unwrap().share().unwrap().to_vec(),
        };
        assert_same_bytes(&page, &expected, "a page");
    }
}

/// A batch that commits, is dropped or panics.
fn batch(client: &Client, copies: &mut Copies, dice: &mut Dice) {
    let mut draft = copies.clone();
    let mut batch = client.backend.batch().unwrap();
    change_pages(&mut batch, client, &mut draft, dice);
    match dice.rng.u32(..4) {
        0 => drop(batch),
        1 => {
            let fail = move || {
                let _open = batch;
                panic::resume_unwind(Box::new("in a batch"))
            };
            panic::catch_unwind(AssertUnwindSafe(fail)).unwrap_err();
        }
        _ => {
            batch.commit().unwrap();
            *copies = draft;
        }
    }
}

/// Changes as many pages as the pool can hold, some of them repeatedly and with overlap.
fn change_pages(batch: &mut Batch, client: &Client, draft: &mut Copies, dice: &mut Dice) {
    let mut pages = Vec::new();
    for _ in 0..dice.rng.usize(1..=dice.frames.min(4)) {
        let which = dice.rng.usize(..NAMES.len());
        pages.extend(dice.page(&draft[which]).map(|(block, bytes)| (which, block, bytes)));
    }
    for _ in 0..dice.rng.usize(..8) {
        let Some((which, block, bytes)) = dice.rng.choice(&pages).cloned() else { return };
        let (relation, offset) = (&client.relations[which], bytes.start);
        let copy = &mut draft[which][bytes];
        let range = dice.range(copy.len());
        match dice.rng.u32(..5) {
            0 => dice.scribble(batch.write(relation, block).unwrap(), copy),
            1 => {
                let page = batch.read(relation, block).unwrap();
                assert_same_bytes(&page[..copy.len()], copy, "a page in a batch");
            }
            2 => {
                dice.rng.fill(&mut copy[range.clone()]);
                batch.write_at(relation, (offset + range.start) as u64, &copy[range]).unwrap();
            }
            _ => {
                let lent = batch.write_range(relation, block, range.clone()).unwrap();
                dice.scribble(lent, &mut copy[range]);
            }
        }
    }
}

fn run(frames: usize, page_size: usize) {
    for (index, policy) in evicting_policies().into_iter().enumerate() {
        let seed = (frames * page_size + index) as u64;
        let flags =
            format!("-B {frames} -c page_size={page_size} -c buffer_pool_algorithm={policy}");
        let mut trial = Trial {
            clients: Vec::new(),
            copies: Copies::default(),
            dice: Dice { rng: Rng::with_seed(seed), frames, page_size },
            sandbox: Sandbox::running(&flags),
        };
        trial.connect();
        for step in 0..STEPS {
            let outcome = panic::catch_unwind(AssertUnwindSafe(|| trial.step()));
            assert!(outcome.is_ok(), "at step {step} of seed {seed}, with {flags}");
        }
        trial.compare_pool();
        trial.sandbox.assert_sound();
        trial.sandbox.ctl("stop").succeeds();
        trial.compare_files();
    }
}

#[test]
fn one_frame() {
    run(1, 8192);
}

#[test]
fn two_frames_of_the_smallest_pages() {
    run(2, 4096);
}

#[test]
fn three_frames_of_the_largest_pages() {
    run(3, 65536);
}

#[test]
fn a_third_of_the_pages_fit() {
    run(8, 16384);
}

#[test]
fn every_page_fits() {
    run(32, 4096);
}
