// Faster than the system's for a request's many small allocations, and tighter for the cache's.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    entitled::run()
}
