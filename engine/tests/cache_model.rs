//! The keyed cache's protocol, with its steps in every order. Any page may be evicted and any writer
//! killed between two steps. Each step is one that the engine takes under one latch or claim.

use std::collections::HashSet;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Safeguard {
    KeyLock,
    RemoveBothForms,
    CheckOrigin,
    CheckKey,
    CheckEpoch,
    InvalidateBucket,
    EndLoads,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Size {
    Small,
    Large,
}

/// Key 0 is the one that is read. Key 1 has the same blocks and another lock.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Call {
    Set(u8, Size),
    Load(Size),
    Delete,
    Clear,
}

#[derive(Clone, Copy, PartialEq)]
enum Step {
    Begin,
    Lock,
    Register,
    Unlock,
    StopUnlessRegistered,
    EndLoads,
    RemoveLarge,
    RemoveSmall,
    PutLater,
    PutFirst,
    PutHalfRecord,
    FinishRecord,
    RaiseEpoch,
    Return,
}

impl Call {
    fn steps(self) -> Vec<Step> {
        use Step::*;
        let remove = vec![EndLoads, RemoveLarge, RemoveSmall];
        let store = |size| match size {
            Size::Small => vec![PutHalfRecord, FinishRecord, Unlock, Return],
            Size::Large => vec![PutLater, PutFirst, Unlock, Return],
        };
        match self {
            Self::Set(_, size) => [vec![Begin, Lock], remove, store(size)].concat(),
            Self::Load(size) => {
                [vec![Lock, Register, Unlock, Lock, StopUnlessRegistered], remove, store(size)]
                    .concat()
            }
            Self::Delete => [vec![Begin, Lock], remove, vec![Unlock, Return]].concat(),
            Self::Clear => vec![Begin, RaiseEpoch, Return],
        }
    }

    fn key(self) -> u8 {
        if let Self::Set(key, _) = self { key } else { 0 }
    }
}

/// A value is named by one bit, which is also the origin of its pages.
type Values = u8;

#[derive(Clone, Copy, Hash, PartialEq, Eq)]
struct Piece {
    value: Values,
    key: u8,
    epoch: u8,
    is_whole: bool,
}

#[derive(Clone, Copy, Default, Hash, PartialEq, Eq)]
struct Writer {
    next: usize,
    epoch: u8,
    registered_in: Option<u8>,
    /// What nobody may read once its call has returned.
    older: Values,
}

#[derive(Clone, Copy, Hash, PartialEq, Eq)]
enum Reader {
    Idle,
    Begun { epoch: u8, stale: Values },
    HasFirst { first: Piece, epoch: u8, stale: Values },
    AtBucket { epoch: u8, stale: Values },
}

#[derive(Clone, Hash, PartialEq, Eq)]
struct State {
    first: Option<Piece>,
    later: Option<Piece>,
    record: Option<Piece>,
    locks: [Option<usize>; 2],
    epoch: u8,
    writers: Vec<Writer>,
    reader: Reader,
    /// Those whose store has ended, or whose load has begun.
    settled: Values,
    stale: Values,
}

struct Model<'m> {
    calls: &'m [Call],
    steps: Vec<Vec<Step>>,
    without: Option<Safeguard>,
}

impl Model<'_> {
    fn has(&self, safeguard: Safeguard) -> bool {
        self.without != Some(safeguard)
    }

    fn write(&self, mut state: State, who: usize) -> Option<State> {
        let (call, mut writer) = (self.calls[who], state.writers[who]);
        let (key, step) = (call.key(), *self.steps[who].get(writer.next)?);
        let piece = Piece { value: 2 << who, key, epoch: writer.epoch, is_whole: true };
        let removes = |size| self.has(Safeguard::RemoveBothForms) || self.steps[who].contains(size);
        let lock = &mut state.locks[usize::from(key)];
        writer.next += 1;
        match step {
            Step::Begin => writer.older = state.settled,
            Step::Lock if lock.is_some() && self.has(Safeguard::KeyLock) => return None,
            Step::Lock => (*lock, writer.epoch) = (Some(who), state.epoch),
            Step::Unlock => *lock = None,
            Step::Register => {
                writer.registered_in = Some(writer.epoch);
                state.settled |= piece.value;
            }
            Step::StopUnlessRegistered if writer.registered_in != Some(writer.epoch) => {
                (*lock, writer.next) = (None, usize::MAX);
            }
            Step::EndLoads if key == 0 && self.has(Safeguard::EndLoads) => {
                state.writers.iter_mut().for_each(|it| it.registered_in = None);
            }
            Step::RemoveLarge if removes(&Step::PutFirst) => {
                _ = state.first.take_if(|it| it.key == key)
            }
            Step::RemoveSmall if key == 0 && removes(&Step::FinishRecord) => state.record = None,
            Step::PutLater => state.later = Some(piece),
            Step::PutFirst => state.first = Some(piece),
            Step::PutHalfRecord => {
                let half = Piece { is_whole: false, ..piece };
                state.record = Some(half).filter(|_| !self.has(Safeguard::InvalidateBucket));
            }
            Step::FinishRecord => state.record = Some(piece),
            Step::RaiseEpoch => state.epoch += 1,
            Step::Return if key == 0 => {
                state.settled |= piece.value;
                state.stale |= writer.older;
            }
            _ => {}
        }
        state.writers[who] = writer;
        Some(state)
    }

    /// One step of a read. After its last one, the next read begins.
    fn read(&self, mut state: State, hits: &mut usize) -> Result<State, &'static str> {
        let accepts = |piece: &Piece, epoch| {
            (piece.key == 0 || !self.has(Safeguard::CheckKey))
                && (piece.epoch == epoch || !self.has(Safeguard::CheckEpoch))
        };
        let mut judge = |first: Piece, last: Piece, stale: Values| match () {
            () if first != last || !first.is_whole => Err("mixed"),
            () if first.key != 0 => Err("foreign"),
            () if first.value & stale != 0 => Err("stale"),
            () => {
                *hits += 1;
                Ok(Reader::Idle)
            }
        };
        state.reader = match state.reader {
            Reader::Idle => Reader::Begun { epoch: state.epoch, stale: state.stale },
            Reader::Begun { epoch, stale } => match state.first.filter(|it| accepts(it, epoch)) {
                Some(first) => Reader::HasFirst { first, epoch, stale },
                None => Reader::AtBucket { epoch, stale },
            },
            Reader::HasFirst { first, epoch, stale } => {
                match state
                    .later
                    .filter(|it| it.value == first.value || !self.has(Safeguard::CheckOrigin))
                {
                    Some(later) => judge(first, later, stale)?,
                    None => Reader::AtBucket { epoch, stale },
                }
            }
            Reader::AtBucket { epoch, stale } => match state.record.filter(|it| accepts(it, epoch))
            {
                Some(record) => judge(record, record, stale)?,
                None => Reader::Idle,
            },
        };
        Ok(state)
    }

    /// Counts the hits, in a cache that starts with a value of this size.
    fn explore(&self, size: Size) -> Result<usize, &'static str> {
        let old = Some(Piece { value: 1, key: 0, epoch: 0, is_whole: true });
        let (large, record) = if size == Size::Large { (old, None) } else { (None, old) };
        let start = State {
            first: large,
            later: large,
            record,
            locks: [None; 2],
            epoch: 0,
            writers: vec![Writer::default(); self.calls.len()],
            reader: Reader::Idle,
            settled: 1,
            stale: 0,
        };
        let (mut seen, mut open, mut hits) = (HashSet::new(), vec![start], 0);
        while let Some(state) = open.pop() {
            if !seen.insert(state.clone()) {
                continue;
            }
            open.push(self.read(state.clone(), &mut hits)?);
            open.push(State { first: None, ..state.clone() });
            open.push(State { later: None, ..state.clone() });
            open.push(State { record: None, ..state.clone() });
            for who in 0..self.calls.len() {
                open.extend(self.write(state.clone(), who));
                let mut killed = state.clone();
                killed.writers[who] = Writer { next: usize::MAX, ..Writer::default() };
                killed.locks.iter_mut().for_each(|lock| _ = lock.take_if(|it| *it == who));
                open.push(killed);
            }
        }
        Ok(hits)
    }
}

/// Every pair of calls, beside a reader.
fn check(without: Option<Safeguard>) -> Result<usize, &'static str> {
    use {Call::*, Size::*};
    let all =
        [Set(0, Small), Set(0, Large), Set(1, Large), Load(Small), Load(Large), Delete, Clear];
    let mut hits = 0;
    for (at, &one) in all.iter().enumerate() {
        for calls in all[at..].iter().map(|&other| [one, other]) {
            let model = Model { calls: &calls, steps: calls.map(Call::steps).into(), without };
            hits += model.explore(Small)? + model.explore(Large)?;
        }
    }
    Ok(hits)
}

#[test]
fn no_read_is_mixed_foreign_or_stale() {
    assert!(check(None).unwrap() > 0);
}

#[test]
fn each_safeguard_is_needed() {
    for (safeguard, fault) in [
        (Safeguard::KeyLock, "stale"),
        (Safeguard::RemoveBothForms, "stale"),
        (Safeguard::CheckOrigin, "mixed"),
        (Safeguard::CheckKey, "foreign"),
        (Safeguard::CheckEpoch, "stale"),
        (Safeguard::InvalidateBucket, "mixed"),
        (Safeguard::EndLoads, "stale"),
    ] {
        assert_eq!(check(Some(safeguard)), Err(fault), "{safeguard:?}");
    }
}
