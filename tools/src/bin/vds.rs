//! See [`ldoms_vio_tools::vds`].

fn main() -> std::process::ExitCode {
    ldoms_vio_tools::vds::main()
}
