//! See [`ldoms_vio_tools::vnet`].

fn main() -> std::process::ExitCode {
    ldoms_vio_tools::vnet::main()
}
