//! An echo server to develop Sovereign clients against, and a look-up tool for the error catalogs.

#[cfg(all(feature = "jemalloc", target_os = "linux"))]
#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

fn main() -> std::process::ExitCode {
    sovereign_envelope::programs::echo::main()
}
