//! Requests of one kind to one server. wrk sends them, so it does not matter how this is built.

use crate::{options::OPTIONS, probe::Probe, prompts::Prompts};
use agentkeys_tests::{Process, Signal};
use std::io::{BufRead, BufReader};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{fs::File, path::Path, process::Command};

/// The number in the next prompt. None is used twice, so no text is.
static NUMBER: AtomicU64 = AtomicU64::new(10_000_000);

/// What a load got.
#[derive(Clone, Copy)]
pub struct Answers {
    pub served: f64,
    /// Answers with a status of 400 or more.
    pub refused: f64,
    /// Requests that got no whole answer.
    pub lost: f64,
    /// The mean size of an answer.
    pub bytes: f64,
    pub secs: f64,
}

impl Answers {
    fn parse(printed: &str) -> Self {
        let totals = printed.lines().last().unwrap_or_default().split('\t');
        let totals: Vec<f64> = totals.filter_map(|total| total.parse().ok()).collect();
        let [all, refused, lost, bytes, micros] = totals[..] else {
            panic!("wrk printed {printed:?}")
        };
        // Some requests were still under way.
        NUMBER.fetch_add((all + lost) as u64 + 100, Relaxed);
        Self { served: all - refused, refused, lost, bytes: bytes / all, secs: micros / 1e6 }
    }

    /// Ends a load that [`Load::start`] began.
    pub async fn of(mut wrk: Process) -> Self {
        wrk.signal(Signal::CONT);
        wrk.stop(Signal::INT).await;
        Self::parse(&wrk.log())
    }

    /// Requests a second, if all were served.
    pub fn rate(self) -> Result<f64, String> {
        let Self { served, refused, lost, secs, .. } = self;
        if served == 0.0 || refused + lost > 0.0 {
            return Err(format!(
                "{refused} requests were refused and {lost} lost, beside {served}"
            ));
        }
        Ok(served / secs)
    }

    /// Refusals a second, if all requests were answered.
    pub fn refusals(self) -> Result<f64, String> {
        let Self { refused, lost, secs, .. } = self;
        (lost == 0.0).then_some(refused / secs).ok_or(format!("{lost} requests were lost"))
    }
}

pub struct Load {
    pub origin: String,
    path: String,
    tokens: Vec<String>,
    pub connections: usize,
    /// A call's body up to its number, and the prompts that follow that in turn.
    chat: Option<(String, Arc<Prompts>)>,
    dir: tempfile::TempDir,
}

impl Load {
    pub fn reads(origin: &str, path: &str, tokens: &[String]) -> Self {
        let dir = tempfile::tempdir().expect("a folder");
        let (origin, path) = (origin.into(), path.into());
        let load = Self { origin, path, tokens: tokens.into(), connections: 64, chat: None, dir };
        load.write("load.lua", include_str!("load.lua"));
        load.write("tokens", &tokens.join("\n"));
        load
    }

    /// Reads that go round all the tokens in a file.
    pub fn in_turns(origin: &str, path: &str, tokens: &Path) -> Self {
        let mut lines = BufReader::new(File::open(tokens).expect("tokens")).lines();
        let load =
            Self::reads(origin, path, &[lines.next().and_then(Result::ok).expect("a token")]);
        load.write("load.lua", include_str!("turns.lua"));
        std::fs::rename(tokens, load.dir.path().join("tokens")).expect("one file system");
        load
    }

    /// Makes calls of them.
    pub fn with_chat(self, before: String, prompts: Arc<Prompts>) -> Self {
        self.write("before", &before);
        Self { connections: 32, chat: Some((before, prompts)), ..self }
    }

    fn write(&self, name: &str, text: &str) {
        std::fs::write(self.dir.path().join(name), text).expect("a writable folder");
    }

    /// The next request. A call has `prompt` in place of its own, if there is one.
    pub fn request(&self, prompt: Option<&str>) -> String {
        let number = NUMBER.fetch_add(1, Relaxed) as usize;
        let (path, host) = (&self.path, self.origin.trim_start_matches("http://"));
        let token = &self.tokens[number % self.tokens.len()];
        let head = format!("{path} HTTP/1.1\r\nHost: {host}\r\nAuthorization: Bearer {token}\r\n");
        let Some((before, prompts)) = &self.chat else { return format!("GET {head}\r\n") };
        let prompt = prompt.unwrap_or(&prompts.escaped[number % prompts.escaped.len()]);
        let body = format!(r#"{before}{number}{prompt}"}}]}}"#);
        let length = body.len();
        format!(
            "POST {head}Content-Type: application/json\r\nContent-Length: {length}\r\n\r\n{body}"
        )
    }

    pub fn probe(&self) -> Probe<'_> {
        Probe::open(self)
    }

    fn command(&self, secs: u32) -> Command {
        let mut command = Command::new("wrk");
        command.current_dir(&self.dir).args(["-t1", "--timeout", "60s", "-s", "load.lua"]);
        command.args([format!("-c{}", self.connections), format!("-d{secs}s")]);
        command.arg(format!("{}{}", self.origin, self.path));
        command.args(["--", &NUMBER.load(Relaxed).to_string(), "tokens"]);
        if let Some((_, prompts)) = &self.chat {
            command.arg("before").arg(prompts.file.path());
        }
        command
    }

    /// Sends until [`Answers::of`] ends it.
    pub fn start(&self) -> Process {
        Process::start(&mut self.command(3_600), &self.dir.path().join("wrk.log"))
    }

    pub fn run(&self, secs: u32) -> Answers {
        Answers::parse(&crate::peers::output(&mut self.command(secs)))
    }

    pub fn round(&self) -> Answers {
        self.run(OPTIONS.secs)
    }
}
