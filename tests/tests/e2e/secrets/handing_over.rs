//! What a command gets from `run` besides variables. //Dave may read `pem`.

use agentkeys_tests::{Cli, Process, Signal, binary, eventually};
use std::os::unix::fs::MetadataExt;
use std::{fs, path::PathBuf, process::Command};

const WITH_FILE: [&str; 7] = ["run", "--key", "//Dave", "--env", "A=piped", "--file", "KEY=pem"];

pub async fn a_file_is_private_and_gone_however_the_command_ends(cli: &Cli) {
    let ended = cli.exact(&[&WITH_FILE[..], &["sh", "-c", "echo $KEY; exit 3"]].concat(), b"");
    let path = PathBuf::from(ended.out.trim());
    assert!(ended.code == Some(3) && !path.parent().unwrap().exists(), "{ended:?}");

    for signal in [Signal::TERM, Signal::KILL] {
        let mut command = cli.command();
        command.args(WITH_FILE).args(["sh", "-c", "echo \"at $KEY.\"; exec sleep 600"]);
        let mut run =
            Process::start(&mut command, &cli.home().join(format!("{}.log", signal.as_raw())));
        let path = eventually("the command", async || {
            Some(PathBuf::from(run.log().split_once("at ")?.1.strip_suffix(".\n")?))
        })
        .await;
        let folder = path.parent().unwrap();
        assert_eq!(fs::read(&path).unwrap(), super::PEM);
        assert_eq!(
            [&*path, folder].map(|it| it.metadata().unwrap().mode() & 0o777),
            [0o600, 0o700]
        );
        run.stop(signal).await;
        assert!(signal == Signal::KILL || !folder.exists());
        eventually("the folder to go", async || (!folder.exists()).then_some(())).await;
    }
}

/// The signals that a command ignores and blocks, when `env` starts it with these options.
fn masks(cli: &Cli, options: &[&str], run: &[&str]) -> Vec<u64> {
    let mut env = Command::new("env");
    env.envs(cli.command().get_envs().filter_map(|(name, value)| Some((name, value?))));
    env.args(options).args(run.first().map(|_| binary("agentkeys"))).args(run);
    let output = env.args(["cat", "/proc/self/status"]).output().unwrap();
    let status = String::from_utf8(output.stdout).unwrap();
    let mask = |name: &str| {
        let digits = status.lines().find_map(|line| line.strip_prefix(name)).unwrap();
        // Signals 32 and 33 are the C library's own.
        u64::from_str_radix(digits.trim(), 16).unwrap() & !(0b11 << 31)
    };
    vec![mask("SigIgn:"), mask("SigBlk:")]
}

pub fn ignored_and_blocked_signals_are_inherited(cli: &Cli) {
    let some = ["--default-signal", "--ignore-signal=PIPE,HUP", "--block-signal=USR1"];
    assert_eq!(masks(cli, &some, &[])[0], 1 << 12 | 1);
    for options in [&["--default-signal"][..], &some, &["--ignore-signal", "--block-signal"]] {
        // It takes the command's place in one, and stays as its parent in the other.
        for run in [&WITH_FILE[..5], &WITH_FILE] {
            assert_eq!(masks(cli, options, run), masks(cli, options, &[]), "{options:?} {run:?}");
        }
    }
}
