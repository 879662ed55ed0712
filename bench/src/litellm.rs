//! LiteLLM's proxy on loopback, with no database and nothing that would reach another host.

use crate::peers::Server;
use agentkeys_tests::{Provider, free_port};
use serde_json::json;
use std::{path::Path, process::Command};

/// The key that its callers give.
pub const KEY: &str = "sk-bench";
/// What it would download, unless told to use its own copy.
const BUNDLED: [&str; 5] = [
    "MODEL_COST_MAP",
    "ANTHROPIC_BETA_HEADERS",
    "AUTOROUTER_PRESETS",
    "BLOG_POSTS",
    "POLICY_TEMPLATES",
];

/// Starts the program that `LITELLM` names, if it is there, with a process for each core. It takes
/// a while to listen.
pub fn start(dir: &Path, upstream: &str) -> Option<Server> {
    let program = std::env::var_os("LITELLM").filter(|path| Path::new(path).is_file())?;
    let model =
        json!({ "model": "openai/mock", "api_base": upstream, "api_key": Provider::SECRET });
    let settings = json!({
        "model_list": [{ "model_name": "mock", "litellm_params": model }],
        "general_settings": { "master_key": KEY, "disable_spend_logs": true },
    });
    // JSON is YAML.
    std::fs::write(dir.join("litellm.yaml"), settings.to_string()).expect("a writable folder");
    let (port, cores) = (free_port(), std::thread::available_parallelism().expect("a count"));
    let mut command = Command::new(program);
    command
        .args(["--config", "litellm.yaml", "--host", "127.0.0.1"])
        // It loads its code once, and not again for each process.
        .arg("--run_gunicorn")
        .args(["--port", &port.to_string(), "--num_workers", &cores.to_string()])
        .current_dir(dir)
        .env_clear()
        .envs(std::env::var_os("PATH").map(|path| ("PATH", path)))
        .env("HOME", dir)
        .envs([("LITELLM_MODE", "PRODUCTION"), ("LITELLM_LOG", "ERROR")])
        .env("LITELLM_TELEMETRY_DISABLED", "true")
        .envs(BUNDLED.map(|name| (format!("LITELLM_LOCAL_{name}"), "True")));
    Some(Server::start(&mut command, &dir.join("litellm.log"), port))
}
