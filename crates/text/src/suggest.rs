//! Help with mistyped words.

/// Longer input is cut short in messages, and is near to nothing.
const LONGEST_WORD: usize = 80;

/// Puts someone's text in backquotes, cut short and with nothing in it that a terminal would obey or hide.
pub fn quoted(text: &str) -> String {
    let mut shown = String::new();
    for c in text.chars().take(LONGEST_WORD) {
        if "'\"\\".contains(c) { shown.push(c) } else { shown.extend(c.escape_debug()) }
    }
    let more = if text.chars().nth(LONGEST_WORD).is_some() { "..." } else { "" };
    format!("`{shown}{more}`")
}

/// The choice that `word` most resembles, if any is close.
pub fn nearest<'a>(word: &str, choices: &[&'a str]) -> Option<&'a str> {
    if word.len() > LONGEST_WORD {
        return None;
    }
    let word = word.trim().to_lowercase();
    let close = |choice: &str| {
        let distance = strsim::damerau_levenshtein(&word, choice);
        let contained = word.len().min(choice.len()) >= 3 && (choice.contains(&word) || word.contains(choice));
        (contained || distance <= choice.len().div_ceil(3)).then_some(distance)
    };
    choices.iter().filter_map(|&choice| Some((close(choice)?, choice))).min_by_key(|pair| pair.0).map(|pair| pair.1)
}

/// Complains of an unknown `kind` of word (a key, a fault...), with the nearest choice and all the valid ones.
pub fn unknown(kind: &str, word: &str, choices: &[&str]) -> String {
    let guess = nearest(word, choices).map_or(".".to_owned(), |choice| format!("; did you mean `{choice}`?"));
    format!("unknown {kind} {}{guess} The choices are: {}", quoted(word), choices.join(", "))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_close_choices_are_suggested() {
        let keys = ["name", "layout", "io_timeout"];
        for (word, key) in [("nmae", "name"), ("Layout", "layout"), ("timeout", "io_timeout")] {
            assert_eq!(nearest(word, &keys), Some(key));
        }
        assert_eq!(
            unknown("key", "x\u{1b}", &keys),
            "unknown key `x\\u{1b}`. The choices are: name, layout, io_timeout"
        );
    }
}
