// What a post says, on its page: its text, links, tags, languages and the post that it quotes.

import { h } from "./dom.js";
import { visible } from "./format.js";
import { accountLink } from "./parts.js";

const items = (listed) => listed?.split(" ") ?? [];

const outward = (address, label = visible(address)) =>
  /^https?:\/\//i.test(address)
    ? h("a", { href: address, target: "_blank", rel: "noopener noreferrer" }, label)
    : label;

/** A reposter's name. A Bluesky id says nothing to a reader, so it also leads to the profile. */
export const reposter = (name) =>
  /^did:(plc|web):[\w.%-]+$/.test(name)
    ? [accountLink(name), " ", outward(`https://bsky.app/profile/${name}`, "profile ↗")]
    : accountLink(name);

export function postCard(post) {
  if (!post) return null;
  const more = [
    post.withheld_for &&
      `This post is withheld for the label ${visible(post.withheld_for)}. It is counted, and raises no alert.`,
    post.link_title && h("b", visible(post.link_title)),
    ...items(post.links).map((link) => outward(link)),
    post.quoted_url && ["Quotes ", outward(post.quoted_url)],
    post.tags &&
      items(post.tags)
        .map((tag) => `#${visible(tag)}`)
        .join(" "),
    post.langs && `Languages: ${items(post.langs).join(", ")}`,
  ].filter(Boolean);
  if (post.text == null && !more.length) return null;
  return h(
    "blockquote.card.post",
    { "data-key": "post", dir: "auto", lang: post.lang },
    post.text?.split("\n").map(visible).join("\n"),
    more.length > 0 &&
      h(
        "footer",
        more.map((part) => h("p", part)),
      ),
  );
}
