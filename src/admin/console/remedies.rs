//! Each reason's cause and remedy, from the manual's own table.

const MANUAL: &str = include_str!("../../../docs/reasons.md");

pub struct Advice {
    pub reason: String,
    pub cause: Vec<Phrase>,
    pub remedy: Vec<Phrase>,
}

pub struct Phrase {
    pub text: String,
    pub is_code: bool,
}

/// A row begins with its reasons, and ends with their cause and remedy.
pub fn for_reason(reason: &str) -> Advice {
    let quoted = format!("`{reason}`");
    let mut advice = Advice {
        reason: reason.to_owned(),
        cause: Vec::new(),
        remedy: Vec::new(),
    };
    for row in MANUAL
        .lines()
        .filter_map(|line| line.strip_prefix("| ")?.strip_suffix(" |"))
    {
        if let [reasons, .., cause, remedy] = row.split(" | ").collect::<Vec<_>>()[..]
            && reasons.contains(&quoted)
        {
            advice.cause = phrases(cause);
            advice.remedy = phrases(remedy);
            break;
        }
    }
    advice
}

fn phrases(markdown: &str) -> Vec<Phrase> {
    let mut plain = markdown.to_owned();
    while let Some((before, after)) = plain.split_once("](")
        && let Some((start, label)) = before.rsplit_once('[')
        && let Some((_, end)) = after.split_once(')')
    {
        plain = format!("{start}{label}{end}");
    }
    let parts = plain.split('`').enumerate();
    parts
        .map(|(index, text)| Phrase {
            text: text.to_owned(),
            is_code: index % 2 == 1,
        })
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_reason_in_the_manual_has_advice_without_markup() {
        let rows = MANUAL.lines().filter(|line| line.starts_with("| `"));
        let first_cells = rows.filter_map(|row| row.split(" | ").next());
        let reasons: Vec<_> = first_cells
            .flat_map(|cell| cell.split('`').skip(1).step_by(2))
            .collect();
        assert!(reasons.contains(&"credential_spent"));
        for reason in reasons {
            let Advice { cause, remedy, .. } = for_reason(reason);
            assert!(!cause.is_empty() && !remedy.is_empty(), "{reason}");
            assert!(
                cause
                    .iter()
                    .chain(&remedy)
                    .all(|phrase| !phrase.text.contains(".md")),
                "{reason}"
            );
        }
    }
}
