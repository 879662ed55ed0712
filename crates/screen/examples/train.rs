//! Rewrites the built-in weights from a JSON Lines file, without building the whole command.

use agentkeys_screen::train::{Example, train};
use std::{env, error::Error, fs};

fn main() -> Result<(), Box<dyn Error>> {
    let path = env::args_os().nth(1).ok_or("usage: train MESSAGES.jsonl")?;
    let text = fs::read_to_string(path)?;
    let examples = serde_json::Deserializer::from_str(&text).into_iter();
    let model = train(&examples.collect::<Result<Vec<Example>, _>>()?)?;
    fs::write(concat!(env!("CARGO_MANIFEST_DIR"), "/data/model.bin"), model)?;
    Ok(())
}
