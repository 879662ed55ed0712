//! Generates keyboard mashing, random characters and invented words to train on.

use super::random::Random;

const MESSAGES: usize = 300;
const KEYBOARD: [&[u8]; 3] = [b"qwertyuiop", b"asdfghjkl;", b"zxcvbnm,./"];
const LETTERS: &[u8] = b"abcdefghijklmnopqrstuvwxyz";
const SYMBOLS: &[u8] = b"abcdefghijklmnopqrstuvwxyz0123456789!@#$%^&*()[]{};:<>?~|=+";

/// Keyboard mashing and random characters, the same on every call.
pub fn mashing() -> impl Iterator<Item = String> {
    let mut random = Random::new(1);
    (0..MESSAGES).map(move |index| {
        let count = 1 + random.below(6);
        let words = (0..count).map(|_| {
            let length = 3 + 10 / count + random.below(9);
            match index % 5 {
                0 => draw(&mut random, LETTERS, length),
                1 => draw(&mut random, SYMBOLS, length + 4),
                2 => draw(&mut random, b"asdfghjklsdfjk", length),
                _ => mash(&mut random, length),
            }
        });
        words.collect::<Vec<_>>().join(" ")
    })
}

/// Pronounceable nonsense, so that the classifier meets more styles than a few authors have.
pub fn invented() -> impl Iterator<Item = String> {
    const ONSETS: &str = "b c d f g h k l l m m n n p r r s s t t v w y z  ch sh th br cr gl st tr";
    const VOWELS: &str = "a a a a e e e i i o o o u u ee oo ai ia ou";
    const CODAS: &str = "n n r r l l s s m t k p x nd ng st";
    let mut random = Random::new(4);
    (0..MESSAGES).map(move |_| {
        let closed_in_four = random.below(4);
        let words = (0..3 + random.below(7)).map(|_| {
            let mut word = String::new();
            for _ in 0..=random.below(3) {
                word += pick(&mut random, ONSETS);
                word += pick(&mut random, VOWELS);
                if random.below(4) < closed_in_four {
                    word += pick(&mut random, CODAS);
                }
            }
            word
        });
        words.collect::<Vec<_>>().join(" ")
    })
}

fn pick<'a>(random: &mut Random, options: &'a str) -> &'a str {
    let mut options = options.split(' ');
    options.nth(random.below(options.clone().count())).unwrap_or_default()
}

fn draw(random: &mut Random, alphabet: &[u8], length: usize) -> String {
    (0..length).map(|_| char::from(alphabet[random.below(alphabet.len())])).collect()
}

/// Short rolls of the fingers along a row of keys.
fn mash(random: &mut Random, length: usize) -> String {
    let mut word = String::new();
    while word.len() < length {
        let row = KEYBOARD[random.below(KEYBOARD.len())];
        let roll = row.iter().skip(random.below(8)).take(2 + random.below(4));
        if random.below(3) == 0 {
            word.extend(roll.rev().map(|&key| char::from(key)));
        } else {
            word.extend(roll.map(|&key| char::from(key)));
        }
    }
    word
}
