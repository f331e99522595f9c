//! The fields of a query or of a posted form.

use crate::http::params::form_decode;

const MAX_FIELDS: usize = 32;

pub struct Form(Vec<(String, String)>);

impl Form {
    pub fn parse(encoded: &[u8]) -> Result<Self, String> {
        let decode = |part: &[u8]| {
            let is_stray_control = |c: char| c.is_control() && !"\r\n\t".contains(c);
            let text = String::from_utf8(form_decode(part).into_owned()).ok();
            text.filter(|text| !text.contains(is_stray_control))
                .ok_or("A field is not UTF-8, or has a control character.")
        };
        let mut fields = Vec::new();
        for pair in encoded
            .split(|&byte| byte == b'&')
            .filter(|pair| !pair.is_empty())
        {
            if fields.len() == MAX_FIELDS {
                return Err("There are too many fields.".into());
            }
            let mut parts = pair.splitn(2, |&byte| byte == b'=');
            let name = decode(parts.next().unwrap_or_default())?;
            fields.push((name, decode(parts.next().unwrap_or_default())?));
        }
        Ok(Self(fields))
    }

    /// As it was sent, or `None`.
    pub fn sent(&self, name: &str) -> Option<&str> {
        self.fields()
            .find(|(own, _)| *own == name)
            .map(|(_, value)| value)
    }

    /// Trimmed, and empty if it is absent.
    pub fn get(&self, name: &str) -> &str {
        self.sent(name).unwrap_or_default().trim()
    }

    /// `None` if it is blank.
    pub fn filled(&self, name: &str) -> Option<&str> {
        Some(self.get(name)).filter(|value| !value.is_empty())
    }

    /// `None` if the field is absent.
    pub fn items(&self, name: &str, separators: &[char]) -> Option<Vec<&str>> {
        let items = self.sent(name)?.split(separators).map(str::trim);
        Some(items.filter(|item| !item.is_empty()).collect())
    }

    pub fn fields(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0
            .iter()
            .map(|(name, value)| (name.as_str(), value.as_str()))
    }
}
