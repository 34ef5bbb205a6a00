fn main() -> std::process::ExitCode {
    stepgate::main()
}
