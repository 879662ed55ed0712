//! The part of a conversation that the screen has not seen: what the user has said since the
//! assistant's last turn.

use super::json::{self, Fields};
use agentkeys_screen::MAX_TEXT_BYTES;
use serde_json::value::RawValue;

#[derive(Default)]
pub struct NewText {
    text: String,
    /// An assistant's turn at the very end is the start of its answer, so it clears nothing.
    answered: bool,
    /// Where the text of the field that is being read begins.
    start: usize,
    pub ambiguous: Option<&'static str>,
}

impl NewText {
    /// Reads a string, or a list of strings or of messages. It clears nothing that was read before,
    /// so a field that the provider ignores cannot hide another.
    pub fn read(&mut self, conversation: &RawValue) {
        (self.start, self.answered) = (self.text.len(), false);
        self.say(conversation);
        json::each(conversation, |item| match self.fields(item, ["role", "type", "content"]) {
            Some([role, kind, content]) => self.message(word(role), word(kind), content),
            None => self.say(item),
        });
    }

    fn fields<'a, const N: usize>(
        &mut self,
        value: &'a RawValue,
        names: [&'static str; N],
    ) -> Option<[Option<&'a RawValue>; N]> {
        let object = Some(value.get()).filter(|json| json.starts_with('{'))?;
        let Fields { values, ambiguous } = json::fields(object, names)?;
        self.ambiguous = self.ambiguous.or(ambiguous);
        Some(values)
    }

    fn message(&mut self, role: String, kind: String, content: Option<&RawValue>) {
        // In the Responses format, a tool call and reasoning are items with no role.
        let is_own = role.is_empty() && (kind.ends_with("_call") || kind == "reasoning");
        if role == "assistant" || is_own {
            self.answered = true;
            return;
        }
        if std::mem::take(&mut self.answered) {
            self.text.truncate(self.start);
        }
        let Some(content) = content.filter(|_| role == "user") else { return };
        self.say(content);
        json::each(content, |part| match self.fields(part, ["text"]) {
            Some([text]) => text.into_iter().for_each(|text| self.say(text)),
            None => self.say(part),
        });
    }

    fn say(&mut self, value: &RawValue) {
        if self.text.len() < MAX_TEXT_BYTES
            && let Some(said) = json::text(value)
        {
            if !self.text.is_empty() {
                self.text.push('\n');
            }
            let room = MAX_TEXT_BYTES - self.text.len();
            self.text.push_str(&said[..said.floor_char_boundary(room)]);
        }
    }

    pub fn into_text(self) -> Option<String> {
        Some(self.text).filter(|text| !text.is_empty())
    }
}

fn word(value: Option<&RawValue>) -> String {
    value.and_then(json::text).unwrap_or_default().to_ascii_lowercase()
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    fn new_text(conversation: impl ToString) -> Option<String> {
        let mut text = NewText::default();
        text.read(&RawValue::from_string(conversation.to_string()).unwrap());
        text.into_text()
    }

    #[test]
    fn only_what_the_user_said_since_the_last_answer_is_new() {
        let turn = |role: &str, content: &str| json!({ "role": role, "content": content });
        let (old, answer, new) = (turn("user", "old"), turn("assistant", "a"), turn("user", "new"));
        let result = json!({ "type": "tool_result", "content": [{ "type": "text", "text": "r" }] });
        let parts =
            json!({ "role": "user", "content": [result, { "type": "text", "text": "part" }] });
        for (conversation, expected) in [
            (json!([turn("system", "s"), old, answer, new, new]), Some("new\nnew")),
            (json!([old, answer, turn("tool", "r")]), None),
            (json!([old, answer, parts]), Some("part")),
            (json!([old, { "type": "function_call" }, { "type": "function_call_output" }]), None),
            (json!([old, answer, new, answer]), Some("new")),
            (json!("a prompt"), Some("a prompt")),
        ] {
            assert_eq!(new_text(&conversation).as_deref(), expected, "{conversation}");
        }
    }

    #[test]
    fn long_or_broken_text_is_still_screened() {
        let long = new_text(json!(["a", "é".repeat(MAX_TEXT_BYTES)])).unwrap();
        assert!((MAX_TEXT_BYTES - 1..=MAX_TEXT_BYTES).contains(&long.len()));
        let broken = new_text(r#"[{"\ud800":1,"r\u006fle":"user","content":"\ud800 \u0068i"}]"#);
        assert!(broken.unwrap().ends_with(" hi"));
    }
}
