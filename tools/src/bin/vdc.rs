//! See [`ldoms_vio_tools::vdc`].

fn main() -> std::process::ExitCode {
    ldoms_vio_tools::vdc::main()
}
