//! Settings of glibc's allocator. They must be made before a second thread runs.

/// glibc would make eight heaps a core, and each keeps what a cache once had in it.
pub fn limit_count(#[cfg_attr(not(target_env = "gnu"), allow(unused))] heaps: usize) {
    #[cfg(target_env = "gnu")]
    set(libc::M_ARENA_MAX, heaps);
}

/// glibc would give the buffers of a stream back to the kernel, and fault each page in again for the next shard.
pub fn reuse_large_buffers() {
    #[cfg(target_env = "gnu")]
    for parameter in [libc::M_MMAP_THRESHOLD, libc::M_TRIM_THRESHOLD] {
        set(parameter, 16 << 20);
    }
}

#[cfg(target_env = "gnu")]
#[allow(unsafe_code)]
fn set(parameter: libc::c_int, value: usize) {
    // SAFETY: this sets one number in the allocator, before any other thread runs.
    unsafe { libc::mallopt(parameter, value as libc::c_int) };
}
