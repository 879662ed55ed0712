//! A command that runs under this process as though it had taken its place: signals go down to
//! it, and this process stops and ends as it does.

use super::{folder::Folder, inherited};
use anyhow::{Context as _, Result};
use rustix::process::{self, Pid, Signal, WaitOptions};
use signal_hook::consts::signal::{
    SIGALRM, SIGCHLD, SIGCONT, SIGHUP, SIGINT, SIGQUIT, SIGSTOP, SIGTERM, SIGTSTP, SIGUSR1,
    SIGUSR2, SIGWINCH,
};
use signal_hook::iterator::{SignalsInfo, exfiltrator::WithOrigin};
use signal_hook::low_level::emulate_default_handler;
use signal_hook::low_level::siginfo::{Cause, Origin};
use std::{convert::Infallible, io, process::Command};

/// The terminal sends these to every process in the foreground.
const FROM_TERMINAL: [i32; 4] = [SIGINT, SIGQUIT, SIGTSTP, SIGWINCH];
const OTHERS: [i32; 6] = [SIGHUP, SIGTERM, SIGUSR1, SIGUSR2, SIGALRM, SIGCONT];

fn heard() -> impl Iterator<Item = i32> {
    FROM_TERMINAL.into_iter().chain(OTHERS).chain([SIGCHLD])
}

/// `SIGKILL` cannot be passed on, so the kernel is asked to.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
fn tie_to_this_process(command: &mut Command) -> io::Result<()> {
    use std::os::unix::process::CommandExt;
    // This process has the agent's key, and perhaps its passphrase in its environment. Neither is
    // for a core file, or for the command to read in /proc.
    process::set_dumpable_behavior(process::DumpableBehavior::NotDumpable)?;
    // SAFETY: the closure makes one system call, and neither allocates nor locks.
    unsafe {
        command.pre_exec(|| Ok(process::set_parent_process_death_signal(Some(Signal::KILL))?))
    };
    Ok(())
}

pub struct Child {
    pid: Pid,
    signals: SignalsInfo<WithOrigin>,
    /// Its secrets' files.
    folder: Option<Folder>,
}

impl Child {
    /// Starts the command, which lives no longer than the calling thread.
    #[allow(clippy::zombie_processes, reason = "`follow` waits for it by its id")]
    pub fn start(mut command: Command, folder: Option<Folder>) -> io::Result<Self> {
        #[cfg(target_os = "linux")]
        tie_to_this_process(&mut command)?;
        let signals = SignalsInfo::<WithOrigin>::new(heard())?;
        Ok(Self { pid: Pid::from_child(&command.spawn()?), signals, folder })
    }

    /// Whether a signal is for the command, and has not come from it or reached it already.
    fn is_owed(&self, origin: &Origin) -> bool {
        let from_terminal = origin.cause == Cause::Kernel && FROM_TERMINAL.contains(&origin.signal);
        let has_it = from_terminal && process::getpgid(Some(self.pid)) == Ok(process::getpgrp());
        let sent_it = origin.process.is_some_and(|by| by.pid == self.pid.as_raw_nonzero().get());
        !(origin.signal == SIGCHLD || has_it || sent_it)
    }

    /// Blocks until the command ends, and then ends this process in the same way, after `last`.
    pub fn follow(mut self, last: impl Fn()) -> Result<Infallible> {
        // One that the command has blocked then waits there, as it would without this process.
        inherited::unblock(heard());
        loop {
            for origin in self.signals.wait() {
                if self.is_owed(&origin)
                    && let Some(signal) = Signal::from_named_raw(origin.signal)
                {
                    let _ = process::kill_process(self.pid, signal);
                }
            }
            let options = WaitOptions::NOHANG | WaitOptions::UNTRACED;
            let change = process::waitpid(Some(self.pid), options);
            let Some((_, status)) = change.context("cannot wait for the command")? else {
                continue;
            };
            if !status.stopped() {
                self.folder = None;
                last();
            }
            if let Some(code) = status.exit_status() {
                std::process::exit(code);
            }
            if let Some(signal) = status.terminating_signal() {
                let _ = emulate_default_handler(signal);
                std::process::exit(128 + signal);
            }
            // It has stopped, and the shell waits to hear that of this process.
            let _ = emulate_default_handler(SIGSTOP);
        }
    }
}
