//! See [`ldoms_vio_tools::trace`].

fn main() -> std::process::ExitCode {
    ldoms_vio_tools::trace::main()
}
