// mimalloc is faster than the system allocator for a request's many small allocations, and wastes less on the cache's.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    entitled::run()
}
