//! A seccomp filter that leaves a daemon only the system calls that it uses.
//!
//! Disks and ports can be added while it runs, so it may still open files and sockets. It cannot
//! run programs, signal or trace other processes, mount, or change its identity.

use std::collections::BTreeMap;

use nix::libc::*;
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};

#[rustfmt::skip]
const ALLOWED: &[&[c_long]] = &[
    // Memory and threads.
    &[SYS_brk, SYS_mmap, SYS_mprotect, SYS_mremap, SYS_munmap, SYS_madvise, SYS_memfd_create],
    &[SYS_clone, SYS_clone3, SYS_exit, SYS_exit_group, SYS_futex, SYS_rseq, SYS_set_robust_list],
    &[SYS_sched_getaffinity, SYS_sched_yield, SYS_getpid, SYS_gettid, SYS_prlimit64],
    &[SYS_rt_sigaction, SYS_rt_sigprocmask, SYS_rt_sigreturn, SYS_rt_sigtimedwait, SYS_sigaltstack],
    // Waiting.
    &[SYS_clock_gettime, SYS_gettimeofday, SYS_clock_nanosleep, SYS_restart_syscall, SYS_ppoll],
    &[SYS_epoll_create1, SYS_epoll_ctl, SYS_epoll_pwait, SYS_eventfd2, SYS_pipe2],
    &[SYS_timerfd_create, SYS_timerfd_settime],
    // Stores and TAPs.
    &[SYS_read, SYS_readv, SYS_pread64, SYS_preadv, SYS_preadv2, SYS_lseek, SYS_ioctl, SYS_fcntl],
    &[SYS_write, SYS_writev, SYS_pwrite64, SYS_pwritev, SYS_pwritev2, SYS_fallocate, SYS_ftruncate],
    &[SYS_fsync, SYS_fdatasync, SYS_io_uring_setup, SYS_io_uring_register, SYS_io_uring_enter],
    // Opening them, and keeping the sockets' files.
    &[SYS_openat, SYS_close, SYS_flock, SYS_fstat, SYS_fstatfs, SYS_statfs, SYS_newfstatat, SYS_statx],
    &[SYS_getcwd, SYS_getdents64, SYS_readlinkat, SYS_faccessat, SYS_faccessat2, SYS_name_to_handle_at],
    &[SYS_fchmod, SYS_fchmodat, SYS_unlinkat, SYS_getrandom, SYS_uname, SYS_sysinfo],
    &[SYS_getuid, SYS_geteuid, SYS_getgid, SYS_getegid],
    // Channels, the control socket, netlink, and NBD with its name look-ups.
    &[SYS_socket, SYS_socketpair, SYS_bind, SYS_listen, SYS_accept4, SYS_connect, SYS_shutdown],
    &[SYS_sendto, SYS_sendmsg, SYS_sendmmsg, SYS_recvfrom, SYS_recvmsg],
    &[SYS_getsockname, SYS_getpeername, SYS_getsockopt, SYS_setsockopt],
    // The older forms of some of those.
    #[cfg(target_arch = "x86_64")]
    &[SYS_poll, SYS_epoll_wait, SYS_open, SYS_access, SYS_readlink, SYS_chmod, SYS_unlink],
];

/// Confines every thread of the process, for good.
pub(super) fn enter() -> anyhow::Result<()> {
    Ok(seccompiler::apply_filter_all_threads(&program()?)?)
}

fn program() -> anyhow::Result<BpfProgram> {
    let mut rules: BTreeMap<_, _> =
        ALLOWED.concat().into_iter().map(|call| (call, Vec::new())).collect();
    // Raising a signal, as `abort` does; naming a thread; following a TAP to another namespace.
    for (call, argument, value) in [
        (SYS_tgkill, 0, std::process::id().into()),
        (SYS_prctl, 0, PR_SET_NAME as u64),
        (SYS_setns, 1, CLONE_NEWNET as u64),
    ] {
        let condition =
            SeccompCondition::new(argument, SeccompCmpArgLen::Dword, SeccompCmpOp::Eq, value)?;
        rules.insert(call, vec![SeccompRule::new(vec![condition])?]);
    }
    // An error, not death: a C library that probes for something new must not cost a guest its disk.
    let otherwise = SeccompAction::Errno(ENOSYS as u32);
    let filter = SeccompFilter::new(
        rules,
        otherwise,
        SeccompAction::Allow,
        std::env::consts::ARCH.try_into()?,
    )?;
    Ok(filter.try_into()?)
}

#[cfg(test)]
mod tests {
    use nix::errno::Errno;
    use nix::sys::signal::kill;
    use nix::unistd::{Pid, execv};

    #[test]
    fn a_confined_thread_uses_files_but_runs_no_program_and_signals_nobody() {
        let confined = std::thread::spawn(|| {
            seccompiler::apply_filter(&super::program().unwrap()).unwrap();
            assert_eq!(execv(c"/absent", &[c"absent"]), Err(Errno::ENOSYS));
            assert_eq!(kill(Pid::this(), None), Err(Errno::ENOSYS));
            assert!(!std::fs::read("/proc/self/status").unwrap().is_empty());
        });
        confined.join().unwrap();
    }
}
