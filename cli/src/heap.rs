//! Keeps the allocator from holding so much free memory that a node passes its limit.
//!
//! A node bounds what it has allocated. But glibc keeps what is freed in the middle of its heap,
//! and when large pages replace small ones that can be a whole cache's worth.

use atoll_api::quantity::ByteSize;

#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[allow(unsafe_code)]
// SAFETY: these are glibc's own signatures. Both lock the heap, and take any argument.
unsafe extern "C" {
    safe fn malloc_trim(pad: usize) -> std::ffi::c_int;
    safe fn mallopt(parameter: std::ffi::c_int, value: std::ffi::c_int) -> std::ffi::c_int;
}

/// Gives a small node one heap for all its threads. Each of several can grow to the size of the
/// cache, and refill faster than it is trimmed. Call it before the process has a second thread.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
pub(crate) fn share_if_small(limit: ByteSize) {
    const M_ARENA_MAX: std::ffi::c_int = -8;
    if limit < ByteSize::mebibytes(128) {
        mallopt(M_ARENA_MAX, 1);
    }
}

/// Returns large blocks to the system as soon as they are freed, and all free memory whenever the
/// process comes near `limit`.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
pub(crate) fn trim_near(limit: ByteSize) {
    use std::ffi::c_int;
    use std::time::{Duration, Instant};

    const INTERVAL: Duration = Duration::from_millis(20);
    const M_TRIM_THRESHOLD: c_int = -1;
    const M_MMAP_THRESHOLD: c_int = -3;

    fn resident_bytes() -> Option<u64> {
        let status = std::fs::read_to_string("/proc/self/status").ok()?;
        let resident = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
        Some(resident.trim_end_matches("kB").trim().parse::<u64>().ok()? << 10)
    }

    // Left alone, glibc raises both after the first large request, and later ones then leave holes
    // of their size in the heap faster than they can be trimmed.
    let large_bytes = (limit.0 / 64).min(16 << 20) as c_int;
    mallopt(M_MMAP_THRESHOLD, large_bytes);
    mallopt(M_TRIM_THRESHOLD, 2 * large_bytes);

    std::thread::spawn(move || {
        while let Some(resident) = resident_bytes() {
            let began = Instant::now();
            if resident > limit.0 / 16 * 15 {
                malloc_trim(0);
            }
            // Trimming locks the heap, so it gets no more than a tenth of the time.
            std::thread::sleep(INTERVAL.max(began.elapsed() * 10));
        }
    });
}

/// Other allocators have no such calls.
#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub(crate) fn share_if_small(_: ByteSize) {}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub(crate) fn trim_near(_: ByteSize) {}
