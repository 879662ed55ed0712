//! nginx, Redis and their load generators, each on loopback in a temporary folder.

use agentkeys_tests::{Process, Signal, eventually, free_port};
use std::time::{Duration, Instant};
use std::{path::Path, process::Command};

/// A token bucket, a fetch and a log append: what a served read does.
const REDIS_READ: &str = "
    local time = redis.call('TIME')
    local now = time[1] * 1000 + math.floor(time[2] / 1000)
    local bucket = redis.call('HMGET', KEYS[1], 'credit', 'at')
    local credit = math.min(6e8, (tonumber(bucket[1]) or 6e8) + (now - (tonumber(bucket[2]) or now)) * 10000)
    if credit < 60000 then return false end
    redis.call('HSET', KEYS[1], 'credit', credit - 60000, 'at', now)
    redis.call('RPUSH', 'audit', KEYS[1] .. ':mail:' .. now)
    return redis.call('GET', 'secret')";

fn output(command: &mut Command) -> String {
    let output =
        command.output().unwrap_or_else(|error| panic!("{:?}: {error}", command.get_program()));
    assert!(output.status.success(), "{output:?}");
    String::from_utf8_lossy(&output.stdout).into_owned()
}

async fn listening(port: u16) {
    eventually("a peer", async || std::net::TcpStream::connect(("127.0.0.1", port)).ok()).await;
}

/// What a load got.
pub struct Answers {
    /// Successes a second.
    pub served: f64,
    /// Other answers a second.
    pub refused: f64,
    /// The mean size of an answer.
    pub bytes: f64,
}

impl Answers {
    /// Reads what [`wrk_command`] printed.
    pub fn parse(printed: &str) -> Self {
        let totals = printed.lines().last().unwrap_or_default().split('\t');
        let totals: Vec<f64> = totals.filter_map(|total| total.parse().ok()).collect();
        let [all, refused, bytes, micros] = totals[..] else { panic!("wrk printed {printed:?}") };
        let secs = micros / 1e6;
        Self { served: (all - refused) / secs, refused: refused / secs, bytes: bytes / all }
    }
}

/// A load over 64 connections that make the requests of `lua`.
pub fn wrk_command(dir: &Path, lua: &str, url: &str, secs: u32) -> Command {
    let done = "function done(s) print(s.requests, s.errors.status, s.bytes, s.duration) end";
    let (script, mut command) = (dir.join("wrk.lua"), Command::new("wrk"));
    std::fs::write(&script, format!("{lua}\n{done}")).expect("a writable folder");
    command.args(["-t1", "-c64", &format!("-d{secs}s"), "-s"]).arg(script).arg(url);
    command
}

pub fn wrk_script(dir: &Path, lua: &str, url: &str, secs: u32) -> Answers {
    Answers::parse(&output(&mut wrk_command(dir, lua, url, secs)))
}

/// A script of reads that take turns with `tokens`.
pub fn reads(tokens: &[String]) -> String {
    let tokens = tokens.iter().map(|token| format!("{token:?}")).collect::<Vec<_>>().join(",");
    format!(
        "local prepared, at = {{}}, 0
         function init() for i, token in ipairs({{{tokens}}}) do prepared[i] = wrk.format(nil, nil, {{Authorization = 'Bearer ' .. token}}) end end
         function request() at = at % #prepared + 1; return prepared[at] end"
    )
}

pub fn wrk(dir: &Path, url: &str, tokens: &[String], secs: u32) -> Answers {
    wrk_script(dir, &reads(tokens), url, secs)
}

/// An HTTP server with processes of its own, which killing it would leave behind.
pub struct Server {
    pub process: Process,
    pub url: String,
}

impl Server {
    pub fn start(command: &mut Command, log: &Path, port: u16) -> Self {
        Self { process: Process::start(command, log), url: format!("http://127.0.0.1:{port}") }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.process.signal(Signal::TERM);
        let deadline = Instant::now() + Duration::from_secs(30);
        while self.process.status().is_none() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(50));
        }
    }
}

/// Starts an nginx with these directives in its `http` block and in its one `location`.
pub async fn nginx(dir: &Path, name: &str, http: &str, location: &str) -> Server {
    let (port, file) = (free_port(), format!("{name}.conf"));
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path tmp;"))
        .concat();
    let settings = format!(
        "daemon off; worker_processes auto; pid {name}.pid; error_log stderr crit; events {{}}
         http {{ access_log off; keepalive_requests 1000000; {temporary} {http}
           server {{ listen 127.0.0.1:{port} reuseport; location / {{ {location} }} }} }}"
    );
    std::fs::write(dir.join(&file), settings).expect("a writable folder");
    let server = Server::start(
        Command::new("nginx").args(["-e", "stderr", "-c", &file, "-p"]).arg(dir),
        &dir.join(name).with_extension("log"),
        port,
    );
    listening(port).await;
    server
}

pub struct Redis {
    _process: Process,
    port: String,
    script: String,
}

impl Redis {
    pub async fn start(dir: &Path) -> Self {
        let (number, mut server) = (free_port(), Command::new("redis-server"));
        let port = number.to_string();
        server
            .args([
                "--bind",
                "127.0.0.1",
                "--port",
                &port,
                "--save",
                "",
                "--appendonly",
                "yes",
                "--appendfsync",
                "always",
                "--dir",
            ])
            .arg(dir);
        let _process = Process::start(&mut server, &dir.join("redis.log"));
        listening(number).await;
        let cli = |args: &[&str]| {
            output(Command::new("redis-cli").args(["-p", &port]).args(args)).trim().to_owned()
        };
        cli(&["SET", "secret", "hunter2"]);
        let script = cli(&["SCRIPT", "LOAD", REDIS_READ]);
        assert_eq!(cli(&["EVALSHA", &script, "1", "probe"]), "hunter2");
        Self { _process, port, script }
    }

    /// Served reads a second over 64 connections and `sessions` buckets.
    pub fn reads(&self, sessions: usize) -> f64 {
        let options =
            ["-p", &self.port, "-c", "64", "-n", "40000", "-r", &sessions.to_string(), "--csv"];
        let printed = output(Command::new("redis-benchmark").args(options).args([
            "EVALSHA",
            &self.script,
            "1",
            "bucket:__rand_int__",
        ]));
        printed
            .lines()
            .last()
            .and_then(|line| line.split(',').nth(1)?.trim_matches('"').parse().ok())
            .expect("a rate")
    }
}
