//! The clocks and the randomness that the operating system gives to a simulation.
//!
//! Not only Atoll asks for those. So do SlateDB, tokio, the HTTP stack and every `HashMap`. They all
//! end up in two functions of the C library, and the linker prefers the definitions here. On a
//! thread that runs no simulation, and on other systems than Linux, the real ones answer.

use std::cell::Cell;
use std::time::Duration;

#[derive(Clone, Copy)]
struct Machine {
    uptime: Duration,
    /// Each draw is a hash of this and of the number of draws so far.
    seed: u64,
    draws: u64,
}

thread_local! {
    static MACHINE: Cell<Option<Machine>> = const { Cell::new(None) };
}

/// From now on, time stands still on this thread, and `seed` decides what is random.
pub(crate) fn boot(seed: u64) {
    MACHINE.set(Some(Machine { uptime: Duration::ZERO, seed, draws: 0 }));
}

/// The simulated time since [`boot`].
pub(crate) fn uptime() -> Duration {
    MACHINE.get().map_or(Duration::ZERO, |machine| machine.uptime)
}

pub(crate) fn set_uptime(uptime: Duration) {
    MACHINE.set(MACHINE.get().map(|machine| Machine { uptime, ..machine }));
}

#[cfg(target_os = "linux")]
#[allow(unsafe_code, reason = "it stands in for two functions of the C library")]
mod c_library {
    use nix::libc::{self, c_int, c_uint, c_void, clockid_t, size_t, ssize_t, timespec};
    use xxhash_rust::xxh3::xxh3_64_with_seed;

    use super::*;

    /// The wall clock at boot: 1 January 2027, which is after every fixture was written.
    const BOOT_TIME: Duration = Duration::from_secs(1_798_761_600);

    /// # Safety
    ///
    /// `time` must be valid for a write.
    #[unsafe(no_mangle)]
    unsafe extern "C" fn clock_gettime(clock: clockid_t, time: *mut timespec) -> c_int {
        let Some(Machine { uptime, .. }) = MACHINE.get() else {
            // SAFETY: The system call has the same contract.
            return unsafe { libc::syscall(libc::SYS_clock_gettime, clock, time) } as c_int;
        };
        let now = match clock {
            // Simulated work takes no time.
            libc::CLOCK_PROCESS_CPUTIME_ID | libc::CLOCK_THREAD_CPUTIME_ID => Duration::ZERO,
            _ => BOOT_TIME + uptime,
        };
        let now = timespec { tv_sec: now.as_secs() as _, tv_nsec: now.subsec_nanos().into() };
        // SAFETY: The caller vouches for the pointer.
        unsafe { time.write(now) };
        0
    }

    /// # Safety
    ///
    /// `buffer` must be valid for writes of `length` bytes.
    #[unsafe(no_mangle)]
    unsafe extern "C" fn getrandom(buffer: *mut c_void, length: size_t, flags: c_uint) -> ssize_t {
        let Some(mut machine) = MACHINE.get() else {
            // SAFETY: The system call has the same contract.
            return unsafe { libc::syscall(libc::SYS_getrandom, buffer, length, flags) } as ssize_t;
        };
        for offset in 0..length {
            machine.draws += 1;
            let byte = xxh3_64_with_seed(&machine.draws.to_le_bytes(), machine.seed) as u8;
            // SAFETY: The offset is within the buffer.
            unsafe { buffer.cast::<u8>().add(offset).write(byte) };
        }
        MACHINE.set(Some(machine));
        length as ssize_t
    }
}
