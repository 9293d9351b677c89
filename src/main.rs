fn main() -> std::process::ExitCode {
    entitled::run()
}
