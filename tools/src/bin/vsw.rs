//! See [`ldoms_vio_tools::vsw`].

fn main() -> std::process::ExitCode {
    ldoms_vio_tools::vsw::main()
}
