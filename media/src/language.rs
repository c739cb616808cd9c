//! The languages of tracks. Containers give three letters, and players expect the tags of RFC 5646, which have two.

const MAX_TAG_BYTES: usize = 24;
/// Each language's tag, its other codes, and its name in English.
const LANGUAGES: &str = "af afr afrikaans,ar ara arabic,bg bul bulgarian,bn ben bengali,ca cat catalan,cs ces cze czech,\
    cy cym wel welsh,da dan danish,de deu ger german,el ell gre greek,en eng english,es spa spanish,et est estonian,\
    eu eus baq basque,fa fas per persian,fi fin finnish,fr fra fre french,ga gle irish,gl glg galician,he heb hebrew,\
    hi hin hindi,hr hrv croatian,hu hun hungarian,id ind indonesian,is isl ice icelandic,it ita italian,ja jpn japanese,\
    kn kan kannada,ko kor korean,lt lit lithuanian,lv lav latvian,mk mkd mac macedonian,ml mal malayalam,ms msa may malay,\
    nb nob,nl nld dut dutch,nn nno,no nor norwegian,pl pol polish,pt por portuguese,ro ron rum romanian,ru rus russian,\
    sk slk slo slovak,sl slv slovenian,sq sqi alb albanian,sr srp serbian,sv swe swedish,sw swa swahili,ta tam tamil,\
    te tel telugu,th tha thai,tl tgl tagalog,tr tur turkish,uk ukr ukrainian,ur urd urdu,vi vie vietnamese,zh zho chi chinese";

/// The tag for a common language's code or English name, with any region or script that follows it.
pub fn language_tag(text: &str) -> Option<String> {
    let (language, rest) = text.split_at(text.find(['-', '_']).unwrap_or(text.len()));
    let is_named = |entry: &&str| entry.split(' ').any(|word| word.eq_ignore_ascii_case(language));
    let tag = LANGUAGES.split(',').find(is_named)?.split(' ').next()?;
    Some(format!("{tag}{}", rest.replace('_', "-"))).filter(|tag| is_well_formed(tag))
}

/// The tag for what a container states, which is empty if that is nothing or nonsense.
pub(crate) fn stated_language(stated: &[u8]) -> String {
    let text = std::str::from_utf8(stated).unwrap_or_default().trim_end_matches('\0');
    let as_stated = || Some(text.to_owned()).filter(|tag| is_well_formed(tag) && tag != "und");
    language_tag(text).or_else(as_stated).unwrap_or_default()
}

pub(crate) fn is_well_formed(tag: &str) -> bool {
    let is_part = |part: &str| (2..=8).contains(&part.len()) && part.bytes().all(|byte| byte.is_ascii_alphanumeric());
    tag.len() <= MAX_TAG_BYTES && tag.split('-').all(is_part)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn codes_and_names_become_tags_and_nonsense_becomes_nothing() {
        for (stated, tag) in [("ger", "de"), ("English", "en"), ("pt_BR", "pt-BR"), ("haw", "haw"), ("und", "")] {
            assert_eq!(stated_language(stated.as_bytes()), tag);
        }
        assert_eq!((stated_language(b"en\",X=\""), language_tag("part2")), (String::new(), None));
    }
}
