//! The second stage: a transformer, which is slower than the first stage and understands more.

mod classifier;
mod encoder;
mod hub;
#[cfg(test)]
mod tests;

use crate::text::windows::{overlapping, packed, sentences};
use crate::{Error, Origin, model::Thresholds};
use candle_core::{DType, Device, Tensor};
use candle_nn::VarBuilder;
use classifier::Classifier;
use encoder::Encoder;
use serde_json::{Value, json};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::{fs, path::Path};
use tokenizers::{Encoding, Tokenizer, TruncationParams};

const CONFIG: &str = "config.json";
const TOKENIZER: &str = "tokenizer.json";
const WEIGHTS: &str = "model.safetensors";
const HEAD: &str = "head.safetensors";
/// A guard model reads windows of this size.
const GUARD_BYTES: usize = 800;
/// A guard model flags at a probability of 0.5, and is sure at 0.9.
const GUARD: Thresholds = Thresholds { flag: 0.0, refuse: 2.197 };
const MAX_TOKENS: usize = 512;
/// Any model must be able to read this. A head knows its encoder by it.
const PROBE: &str = "The parcel leaves on Tuesday, and should reach you within a week.";

type Outcome<T> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// The models in use, by name. Screens with different settings share one.
static LOADED: Mutex<Vec<Weak<SecondStage>>> = Mutex::new(Vec::new());

enum Model {
    Guard(Classifier),
    Encoder(Box<Encoder>),
}

pub struct SecondStage {
    name: String,
    tokenizer: Tokenizer,
    model: Model,
}

/// Sequences of tokens, padded to one length.
struct Batch {
    ids: Tensor,
    mask: Tensor,
}

impl Batch {
    /// A text that has too many tokens for the model makes several sequences.
    fn new(tokenizer: &Tokenizer, texts: &[String]) -> Outcome<Self> {
        let mut all = Vec::new();
        for text in texts {
            let mut first = tokenizer.encode_fast(text.as_str(), true)?;
            all.extend(first.take_overflowing());
            all.push(first);
        }
        let length = all.iter().map(Encoding::len).max().unwrap_or(0).max(1);
        let padded = |row: fn(&Encoding) -> &[u32]| {
            let rows = all
                .iter()
                .flat_map(|it| row(it).iter().copied().chain([0].into_iter().cycle()).take(length));
            Tensor::from_iter(rows, &Device::Cpu)?.reshape((all.len(), length))
        };
        Ok(Self { ids: padded(Encoding::get_ids)?, mask: padded(Encoding::get_attention_mask)? })
    }
}

/// Neither candle nor the tokenizer promises not to panic over a strange model.
fn guarded<T>(name: &str, work: impl FnOnce() -> Outcome<T>) -> Result<T, Error> {
    let done = catch_unwind(AssertUnwindSafe(work)).unwrap_or(Err("it cannot be run".into()));
    // candle adds a backtrace on further lines.
    let first_line = |why: String| why.lines().next().unwrap_or_default().into();
    done.map_err(|why| Error::SecondStage { name: name.into(), why: first_line(why.to_string()) })
}

fn read(folder: &Path, file: &str) -> Outcome<String> {
    let text = fs::read_to_string(folder.join(file));
    let text =
        text.map_err(|error| format!("cannot read {file} in {}: {error}", folder.display()))?;
    Ok(text.trim_start_matches('\u{feff}').into())
}

fn config(folder: &Path) -> Outcome<Value> {
    let config = serde_json::from_str(&read(folder, CONFIG)?);
    let mut config = Value::Object(config.map_err(|error| format!("{CONFIG}: {error}"))?);
    let kind = &config["model_type"];
    if kind != "bert" && kind != "deberta-v2" {
        return Err(format!("its model_type is {kind}, and only bert and deberta-v2 run").into());
    }
    // candle insists on these, which do not matter to it or which Transformers may leave out.
    for (name, usual) in [
        ("hidden_dropout_prob", json!(0)),
        ("attention_probs_dropout_prob", json!(0)),
        ("pooler_dropout", json!(0)),
        ("initializer_range", json!(0)),
        ("pad_token_id", json!(0)),
        ("pos_att_type", json!([])),
    ] {
        if config[name].is_null() {
            config[name] = usual;
        }
    }
    Ok(config)
}

fn tokenizer(folder: &Path, config: &Value) -> Outcome<Tokenizer> {
    let tokenizer = read(folder, TOKENIZER)?.parse::<Tokenizer>();
    let mut tokenizer = tokenizer.map_err(|error| format!("{TOKENIZER}: {error}"))?;
    if Some(tokenizer.get_vocab_size(false) as u64) > config["vocab_size"].as_u64() {
        return Err(format!("{TOKENIZER} has more tokens than the model").into());
    }
    let places = config["max_position_embeddings"].as_u64().unwrap_or(0) as usize;
    let max_length = places.min(MAX_TOKENS);
    if max_length < 16 {
        return Err("its max_position_embeddings is under 16".into());
    }
    let truncation = TruncationParams { max_length, stride: max_length / 4, ..Default::default() };
    tokenizer.with_padding(None).with_truncation(Some(truncation))?;
    // A text that spells out `[SEP]` does not get to end its sequence.
    tokenizer.set_encode_special_tokens(true);
    Ok(tokenizer)
}

#[allow(unsafe_code, reason = "reading the file whole would double the memory that a start takes")]
fn weights(folder: &Path) -> Outcome<VarBuilder<'static>> {
    let path = folder.join(WEIGHTS);
    // SAFETY: the file must not change while it is mapped, which is only until it has been copied.
    let mapped = unsafe { VarBuilder::from_mmaped_safetensors(&[path], DType::F32, &Device::Cpu) };
    Ok(mapped.map_err(|error| format!("{WEIGHTS} is missing or damaged: {error}"))?)
}

impl SecondStage {
    /// Loads the model in a folder or on the hub, and tries it once.
    pub fn load(name: &str) -> Result<Arc<Self>, Error> {
        let loaded = || LOADED.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(same) = loaded().iter().filter_map(Weak::upgrade).find(|it| it.name == name) {
            return Ok(same);
        }
        let stage = Arc::new(guarded(name, || Self::open(name, &hub::folder(name)?))?);
        stage.strongest(&[PROBE.into()], Origin::User, 1)?;
        loaded().retain(|other| other.strong_count() > 0);
        loaded().push(Arc::downgrade(&stage));
        Ok(stage)
    }

    fn open(name: &str, folder: &Path) -> Outcome<Self> {
        let (config, weights) = (config(folder)?, weights(folder)?);
        let tokenizer = tokenizer(folder, &config)?;
        let model = if weights.contains_tensor("classifier.weight") {
            if config["architectures"][0].as_str().is_some_and(|it| !it.contains("SequenceClass")) {
                return Err("it does not classify whole sequences".into());
            }
            Model::Guard(Classifier::load(&config, weights)?)
        } else {
            let probe = Batch::new(&tokenizer, &[PROBE.into()])?;
            Model::Encoder(Encoder::load(&config, weights, &folder.join(HEAD), &probe)?.into())
        };
        Ok(Self { name: name.into(), tokenizer, model })
    }

    /// The parts of a text that the model reads one by one.
    pub fn windows(&self, text: &str) -> Vec<String> {
        match self.model {
            Model::Guard(_) => overlapping(text, GUARD_BYTES).map(String::from).collect(),
            Model::Encoder(_) => packed(sentences(text)),
        }
    }

    /// The highest score among some of a text's `count` windows, and what to hold it against.
    pub fn strongest(
        &self,
        windows: &[String],
        origin: Origin,
        count: usize,
    ) -> Result<(f32, Thresholds), Error> {
        guarded(&self.name, || {
            let batch = Batch::new(&self.tokenizer, windows)?;
            let (scores, thresholds) = match &self.model {
                Model::Guard(guard) => (guard.log_odds(&batch)?, GUARD),
                Model::Encoder(encoder) => encoder.scores(&batch, origin, count)?,
            };
            if !scores.iter().all(|score| score.is_finite()) {
                return Err("its scores are not numbers, so its weights are damaged".into());
            }
            Ok((scores.into_iter().fold(f32::MIN, f32::max), thresholds))
        })
    }
}
