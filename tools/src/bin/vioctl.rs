//! See [`ldoms_vio_tools::vioctl`].

fn main() -> std::process::ExitCode {
    ldoms_vio_tools::vioctl::main()
}
