import { invalidInput } from '../base/errors.ts';
import type { Ca, CaProvider } from './ca.ts';
import { BUILT_IN_PROVIDERS, PRESETS } from './presets.ts';

/** Finds the CA for a preset's name, an `acme://` URI or a directory URL. */
export function resolveCa(text: string, providers: readonly CaProvider[] = []): Ca {
  const spelled = PRESETS.find(({ name }) => name === text.toLowerCase())?.directoryUrl ?? text;
  if (!/^(acme|https?):\/\//i.test(spelled) || !URL.canParse(spelled)) {
    const names = PRESETS.flatMap(({ name, closed }) => (closed ? [] : name));
    throw invalidInput(`"${text}" is not a known CA`, `Use a directory URL, an acme:// URI, or ${names.join(', ')}.`);
  }
  const uri = new URL(spelled);
  const [provider, rival] = [...BUILT_IN_PROVIDERS, ...providers].filter((candidate) => candidate.accepts(uri));
  if (provider && rival) {
    throw invalidInput(`two CA providers accept ${text}: ${provider.name} and ${rival.name}`, 'Remove or narrow one.');
  }
  // The URL stays as it was written, because the account's folder is named after it.
  if (!provider && uri.protocol !== 'acme:') return { directoryUrl: spelled };
  if (!provider) {
    throw invalidInput(`no CA provider accepts ${text}`, 'Use its directory URL, or add a plug-in for it.');
  }
  const ca = provider.resolve(uri);
  if (!/^https?:\/\//.test(ca?.directoryUrl)) {
    throw invalidInput(`the CA provider ${provider.name} gave no directoryUrl for ${text}`);
  }
  return ca;
}
