//! Having other processes execute a memory fence, so that their hits need none.

use std::time::Duration;

/// Longer than a timer tick, which fences a running process as any interrupt does.
const TICKS: Duration = Duration::from_millis(20);

fn call(command: libc::c_int) -> bool {
    // SAFETY: the call takes no pointer and changes no memory.
    unsafe { libc::syscall(libc::SYS_membarrier, command, 0, 0) == 0 }
}

/// Puts this process among those that [`fence_everybody`] reaches, if the kernel can.
pub(crate) fn register() -> bool {
    call(libc::MEMBARRIER_CMD_REGISTER_GLOBAL_EXPEDITED)
}

/// Returns once every registered process has executed a fence.
pub(crate) fn fence_everybody() {
    if !call(libc::MEMBARRIER_CMD_GLOBAL_EXPEDITED) {
        // A sandbox forbids this process the call, though it allowed another.
        std::thread::sleep(TICKS);
    }
}
