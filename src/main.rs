fn main() -> std::process::ExitCode {
    manetd::main()
}
