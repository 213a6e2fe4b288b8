//! Policies in shared libraries. The types here are those of `policies/plugin/pagepool_policy.h`.
//! A library is trusted like every other process that can write the segment.

use crate::sys::standard_streams::StreamsPlugged;
use libloading::os::unix::{Library, RTLD_LOCAL, RTLD_NOW};
use pagepool_policies::{Frames, Hint, Notice};
use pagepool_shmem::limits::MAX_NAME;
use std::ffi::{CStr, c_char};

const ABI: u32 = 1;
const MAX_POLICIES: u32 = 16;

#[repr(C)]
struct Host<'a> {
    state: *mut u8,
    size: u32,
    usage: extern "C" fn(&mut Host<'_>, u32) -> u8,
    set_usage: extern "C" fn(&mut Host<'_>, u32, u8),
    page: extern "C" fn(&mut Host<'_>, u32) -> u64,
    is_pinned: extern "C" fn(&mut Host<'_>, u32) -> bool,
    claim: extern "C" fn(&mut Host<'_>, u32) -> bool,
    // The library sees no further.
    frames: &'a mut dyn Frames,
    may_claim: bool,
    victim: Option<u32>,
}

// A wrong frame number from the library gets a harmless answer rather than a panic.
extern "C" fn usage(host: &mut Host<'_>, frame: u32) -> u8 {
    if frame < host.size { host.frames.usage(frame) } else { 0 }
}

extern "C" fn set_usage(host: &mut Host<'_>, frame: u32, usage: u8) {
    if frame < host.size {
        host.frames.set_usage(frame, usage.min(Notice::LOG_CAP - 1));
    }
}

extern "C" fn page(host: &mut Host<'_>, frame: u32) -> u64 {
    if frame < host.size { host.frames.page(frame) } else { 0 }
}

extern "C" fn is_pinned(host: &mut Host<'_>, frame: u32) -> bool {
    frame >= host.size || host.frames.is_pinned(frame)
}

extern "C" fn claim(host: &mut Host<'_>, frame: u32) -> bool {
    let is_claimed = host.may_claim && frame < host.size && host.frames.claim(frame);
    if is_claimed {
        (host.victim, host.may_claim) = (Some(frame), false);
    }
    is_claimed
}

type FrameCall = Option<unsafe extern "C" fn(*mut Host<'_>, u32)>;

#[repr(C)]
struct Table {
    name: *const c_char,
    summary: *const c_char,
    on_hit: u8,
    on_release: u8,
    state_size: Option<unsafe extern "C" fn(u32) -> u64>,
    load: Option<unsafe extern "C" fn(*mut Host<'_>, u32, u64, u32)>,
    replace: Option<unsafe extern "C" fn(*mut Host<'_>, u64, u32) -> u32>,
    init: Option<unsafe extern "C" fn(*mut Host<'_>)>,
    hit: FrameCall,
    release: FrameCall,
    freed: FrameCall,
    coldest: Option<unsafe extern "C" fn(*mut Host<'_>, *mut u32, u32) -> u32>,
}

// SAFETY: it is constant data of a library that is never unloaded.
unsafe impl Sync for Table {}

#[repr(C)]
struct Registration {
    abi: u32,
    count: u32,
    policies: *const Table,
}

/// One policy of a loaded library.
#[derive(Clone, Copy)]
pub struct External(&'static Table);

fn text(pointer: *const c_char) -> &'static str {
    // SAFETY: a library's strings are null or terminated, and last as long as it does.
    (!pointer.is_null())
        .then(|| unsafe { CStr::from_ptr(pointer) }.to_str().ok())
        .flatten()
        .unwrap_or("")
}

fn notice(cap: u8) -> Notice {
    match cap {
        0 => Notice::Ignore,
        Notice::LOG_CAP => Notice::Log,
        cap => Notice::Count(cap),
    }
}

/// Loads a library for the rest of the process's life.
pub(super) fn load(path: &str) -> Result<Vec<External>, String> {
    let cause = |error: libloading::Error| error.to_string();
    let _plugged = StreamsPlugged::now();
    // SAFETY: whoever names a library vouches for its code, and for its keeping to the header.
    let tables = unsafe {
        let library = Library::open(Some(path), RTLD_NOW | RTLD_LOCAL).map_err(cause)?;
        let register = library
            .get::<unsafe extern "C" fn() -> *const Registration>(b"pagepool_register\0")
            .map_err(cause)?;
        std::mem::forget(library);
        let &Registration { abi, count, policies } =
            register().as_ref().ok_or("pagepool_register gave nothing")?;
        if abi != ABI {
            return Err(format!(
                "it is built for version {abi} of the policy interface, and this is version {ABI}"
            ));
        }
        if policies.is_null() || !(1..=MAX_POLICIES).contains(&count) {
            return Err(format!("it must register 1 to {MAX_POLICIES} policies"));
        }
        std::slice::from_raw_parts(policies, count as usize)
    };
    let check = |table: &'static Table| {
        let name = text(table.name);
        let is_plain = |byte: u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_');
        if !(1..=MAX_NAME).contains(&name.len()) || !name.bytes().all(is_plain) {
            Err(format!(
                "the name {name:?} is not 1 to {MAX_NAME} lower-case letters, digits, - or _"
            ))
        } else if table.state_size.is_none() || table.load.is_none() || table.replace.is_none() {
            Err(format!("{name} lacks state_size, load or replace"))
        } else {
            Ok(External(table))
        }
    };
    tables.iter().map(check).collect()
}

/// These mirror [`Builtin`](pagepool_policies::Builtin).
impl External {
    pub(super) fn name(self) -> &'static str {
        text(self.0.name)
    }

    pub(super) fn summary(self) -> &'static str {
        text(self.0.summary)
    }

    pub(super) fn on_hit(self) -> Notice {
        notice(self.0.on_hit)
    }

    pub(super) fn on_release(self) -> Notice {
        notice(self.0.on_release)
    }

    pub(super) fn evicts(self) -> bool {
        true
    }

    pub(super) fn state_size(self, size: u32) -> usize {
        // SAFETY: the library keeps to the header.
        let bytes = self.0.state_size.map_or(0, |state_size| unsafe { state_size(size) });
        bytes.min(1 << 48).next_multiple_of(8) as usize
    }

    fn host<'a>(self, state: &'a mut [u8], size: u32, frames: &'a mut dyn Frames) -> Host<'a> {
        assert!(state.len() >= self.state_size(size) && state.as_ptr().cast::<u64>().is_aligned());
        let state = state.as_mut_ptr();
        Host {
            state,
            size,
            usage,
            set_usage,
            page,
            is_pinned,
            claim,
            frames,
            may_claim: false,
            victim: None,
        }
    }

    fn tell(self, call: FrameCall, mut host: Host<'_>, frame: u32) {
        if let Some(call) = call.filter(|_| frame < host.size) {
            // SAFETY: the host and the frame are as the header describes.
            unsafe { call(&raw mut host, frame) };
        }
    }

    pub(super) fn init(self, state: &mut [u8], size: u32, frames: &mut impl Frames) {
        state.fill(0);
        if let Some(init) = self.0.init {
            // SAFETY: the host is as the header describes.
            unsafe { init(&mut self.host(state, size, frames)) };
        }
    }

    pub(super) fn hit(self, state: &mut [u8], size: u32, frame: u32, frames: &mut impl Frames) {
        self.tell(self.0.hit, self.host(state, size, frames), frame);
    }

    pub(super) fn release(self, state: &mut [u8], size: u32, frame: u32, frames: &mut impl Frames) {
        self.tell(self.0.release, self.host(state, size, frames), frame);
    }

    pub(super) fn freed(self, state: &mut [u8], size: u32, frame: u32, frames: &mut impl Frames) {
        self.tell(self.0.freed, self.host(state, size, frames), frame);
    }

    pub(super) fn load(
        self,
        state: &mut [u8],
        size: u32,
        frame: u32,
        page: u64,
        hint: Hint,
        frames: &mut impl Frames,
    ) {
        if let Some(load) = self.0.load.filter(|_| frame < size) {
            // SAFETY: the host and the frame are as the header describes.
            unsafe { load(&mut self.host(state, size, frames), frame, page, hint as u32) };
        }
    }

    /// The victim is the frame that was claimed, whatever the library returns.
    pub(super) fn replace(
        self,
        state: &mut [u8],
        size: u32,
        page: u64,
        hint: Hint,
        frames: &mut impl Frames,
    ) -> Option<u32> {
        let mut host = Host { may_claim: true, ..self.host(state, size, frames) };
        // SAFETY: the host is as the header describes.
        unsafe { self.0.replace?(&raw mut host, page, hint as u32) };
        host.victim
    }

    pub(super) fn rejected(
        self,
        state: &mut [u8],
        size: u32,
        frame: u32,
        frames: &mut impl Frames,
    ) {
        self.freed(state, size, frame, frames);
        self.load(state, size, frame, frames.page(frame), Hint::Normal, frames);
    }

    pub(super) fn coldest(
        self,
        state: &mut [u8],
        size: u32,
        limit: u32,
        frames: &mut impl Frames,
    ) -> Vec<u32> {
        let mut listed = vec![0; limit.min(size) as usize];
        let host = &mut self.host(state, size, frames);
        // SAFETY: the host is as the header describes, and the list has the room that is claimed.
        let count = self
            .0
            .coldest
            .map_or(0, |coldest| unsafe { coldest(host, listed.as_mut_ptr(), limit.min(size)) });
        listed.truncate(count as usize);
        listed.retain(|&frame| frame < size);
        listed
    }
}
