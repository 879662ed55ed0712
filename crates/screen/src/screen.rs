//! Runs the detectors that are switched on, and gathers their flags.

use crate::{
    ClassifierSettings, Error, Flag, History, MAX_TEXT_BYTES, Mode, Settings, Verdict,
    detect::{cost, gibberish, injection},
    model::{Model, Thresholds},
    text::Folded,
};
use std::{cell::LazyCell, fmt};

/// The detectors with their settings and weights. Build one and share it between threads.
pub struct Screen {
    settings: Settings,
    model: Model,
}

impl Screen {
    /// Checks the settings, and loads their model file or else the built-in weights.
    pub fn new(settings: &Settings) -> Result<Self, Error> {
        settings.validate()?;
        let model = match &settings.model {
            Some(path) => Model::read(path)?,
            None => Model::built_in()?,
        };
        Ok(Self { settings: settings.clone(), model })
    }

    /// Judges one message by itself, which covers everything but spam.
    pub fn judge(&self, text: Option<&str>, cost: Option<u32>) -> Verdict {
        self.run(text, cost, |_| false)
    }

    /// Judges a message, also against its sender's `history`, and adds it to that history.
    ///
    /// `now_ms` may count from any moment, the same for every call with one history.
    pub fn judge_with(
        &self,
        history: &mut History,
        text: Option<&str>,
        cost: Option<u32>,
        now_ms: u64,
    ) -> Verdict {
        self.run(text, cost, |text| history.is_spam(text, &self.settings.spam, now_ms))
    }

    fn run(
        &self,
        text: Option<&str>,
        declared: Option<u32>,
        mut is_spam: impl FnMut(&Folded) -> bool,
    ) -> Verdict {
        let Self { settings, model } = self;
        let limits = &settings.cost_attack;
        let text = text.unwrap_or_default();
        let mut verdict = Verdict::default();
        let mut consult = |flag, mode, detect: &mut dyn FnMut() -> Finding| {
            let finding = if mode == Mode::Off { Finding::Nothing } else { detect() };
            if finding != Finding::Nothing {
                verdict.flags.push(flag);
                verdict.refuse |=
                    mode == Mode::Refuse || (mode == Mode::Auto && finding == Finding::Sure);
            }
        };

        let [for_injection, for_gibberish] = model.thresholds;
        let oversized = text.len() > MAX_TEXT_BYTES;
        let folded = LazyCell::new(|| Folded::new(text));
        if !text.is_empty() && (!oversized || limits.mode == Mode::Off) {
            consult(Flag::Spam, settings.spam.mode, &mut || is_spam(&folded).into());
            consult(Flag::Gibberish, settings.gibberish.mode, &mut || {
                grade(gibberish::log_odds(model, &folded), for_gibberish, &settings.gibberish)
            });
            consult(Flag::PromptInjection, settings.prompt_injection.mode, &mut || {
                grade(
                    injection::log_odds(model, &folded),
                    for_injection,
                    &settings.prompt_injection,
                )
            });
        }
        consult(Flag::CostAttack, limits.mode, &mut || {
            Finding::from(
                oversized
                    || declared.is_some_and(|cost| cost > limits.max_cost)
                    || text.chars().count() > limits.max_chars
                    || cost::words_demanded(&folded) > f64::from(limits.max_output_words),
            )
        });
        verdict
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Finding {
    Nothing,
    Weak,
    Sure,
}

impl From<bool> for Finding {
    fn from(breaks_a_rule: bool) -> Self {
        if breaks_a_rule { Self::Sure } else { Self::Nothing }
    }
}

fn grade(log_odds: f32, thresholds: Thresholds, settings: &ClassifierSettings) -> Finding {
    let asked = (settings.threshold / (1.0 - settings.threshold)).ln();
    match f64::from(log_odds - thresholds.flag) > asked {
        false => Finding::Nothing,
        true if log_odds > thresholds.refuse => Finding::Sure,
        true => Finding::Weak,
    }
}

impl fmt::Debug for Screen {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Screen").field("settings", &self.settings).finish_non_exhaustive()
    }
}
