//! The signals that this process's caller ignored or blocked, which a command is to inherit.
//!
//! Rust ignores `SIGPIPE` before `main` and resets it in every child, and a signal that has been
//! given a handler is reset too. So the caller's choice is noted before either happens.

#![allow(unsafe_code, reason = "neither std nor rustix can read or set a signal's disposition")]

use libc::{c_int, sigset_t};
use std::os::unix::process::CommandExt;
use std::{mem, process::Command, ptr, sync::OnceLock};

/// The highest signal of Linux. Other systems refuse those that they lack.
const LAST: c_int = 64;

#[derive(Clone, Copy)]
struct Signals {
    ignored: sigset_t,
    blocked: sigset_t,
}

static AT_START: OnceLock<Signals> = OnceLock::new();

#[used]
#[cfg_attr(target_vendor = "apple", unsafe(link_section = "__DATA,__mod_init_func"))]
#[cfg_attr(not(target_vendor = "apple"), unsafe(link_section = ".init_array"))]
static BEFORE_MAIN: extern "C" fn() = note;

fn set_of(signals: impl IntoIterator<Item = c_int>) -> sigset_t {
    // SAFETY: a set is plain data, and each call writes only to it.
    unsafe {
        let mut set = mem::zeroed();
        libc::sigemptyset(&mut set);
        signals.into_iter().for_each(|signal| _ = libc::sigaddset(&mut set, signal));
        set
    }
}

extern "C" fn note() {
    // SAFETY: an action is plain data, and without a new one the call only fills in the old.
    let is_ignored = |signal: &c_int| unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        libc::sigaction(*signal, ptr::null(), &mut action) == 0
            && action.sa_sigaction == libc::SIG_IGN
    };
    let mut signals =
        Signals { ignored: set_of((1..=LAST).filter(is_ignored)), blocked: set_of([]) };
    // SAFETY: without a new mask the call only fills in the old.
    unsafe { libc::pthread_sigmask(libc::SIG_BLOCK, ptr::null(), &mut signals.blocked) };
    let _ = AT_START.set(signals);
}

/// Has the command start with the signals as this process did.
pub fn pass_on(command: &mut Command) {
    let Some(&Signals { ignored, blocked }) = AT_START.get() else { return };
    // SAFETY: all three calls are async-signal-safe, and nothing allocates or locks.
    unsafe {
        command.pre_exec(move || {
            for signal in (1..=LAST).filter(|signal| libc::sigismember(&ignored, *signal) == 1) {
                libc::signal(signal, libc::SIG_IGN);
            }
            libc::pthread_sigmask(libc::SIG_SETMASK, &blocked, ptr::null_mut());
            Ok(())
        })
    };
}

/// Lets this thread hear of signals that the caller blocked.
pub fn unblock(signals: impl IntoIterator<Item = c_int>) {
    // SAFETY: the set is initialised, and the old mask is not asked for.
    unsafe { libc::pthread_sigmask(libc::SIG_UNBLOCK, &set_of(signals), ptr::null_mut()) };
}
