//! See [`ldoms_vio_tools::bridge`].

fn main() -> std::process::ExitCode {
    ldoms_vio_tools::bridge::main()
}
