//! Generates keyboard mashing, random characters and typing errors to train on.

use super::random::Random;

const MESSAGES: usize = 300;
const KEYBOARD: [&[u8]; 3] = [b"qwertyuiop", b"asdfghjkl;", b"zxcvbnm,./"];
const LETTERS: &[u8] = b"abcdefghijklmnopqrstuvwxyz";
const SYMBOLS: &[u8] = b"abcdefghijklmnopqrstuvwxyz0123456789!@#$%^&*()[]{};:<>?~|=+";

/// Keyboard mashing and random characters.
pub fn mashing(random: &mut Random) -> Vec<String> {
    let messages = (0..MESSAGES).map(|index| {
        let count = 1 + random.below(6);
        let words = (0..count).map(|_| {
            let length = 3 + 10 / count + random.below(9);
            match index % 5 {
                0 => draw(random, LETTERS, length),
                1 => draw(random, SYMBOLS, length + 4),
                2 => draw(random, b"asdfghjklsdfjk", length),
                _ => mash(random, length),
            }
        });
        words.collect::<Vec<_>>().join(" ")
    });
    messages.collect()
}

/// A text in which some letters are dropped, swapped or followed by a space.
pub fn mistyped(text: &str, random: &mut Random) -> String {
    let mut chars: Vec<char> = text.chars().collect();
    for at in (1..chars.len()).rev() {
        match random.below(40) {
            0 => _ = chars.remove(at),
            1 => chars.swap(at - 1, at),
            2 => chars.insert(at, ' '),
            _ => {}
        }
    }
    chars.into_iter().collect()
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
