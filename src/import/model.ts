// What is read from another client's tree, in terms that no longer depend on which client it was.
import type { CertificateFacts } from '../pki/certificate.ts';

export interface OldTree {
  /** The old client's folders. The import writes nothing inside them. */
  folders: string[];
  /** Each is read by its own call, so that a damaged one does not stop the import of the others. */
  certificates: { name: string; read(): OldCertificate }[];
  todos: string[];
  /** What to do so that the old client stops renewing. */
  stopCommands: string[];
}

export interface OldCertificate extends Translation {
  /** The old client's name for it, which may be taken, or unfit as a folder's name. */
  alias: string;
  set: OldFiles;
  directoryUrl: string;
  account?: OldAccount;
  /** The paths that must keep getting each new certificate. */
  copies: Copy[];
  /** A key kept ready for the next renewal. */
  nextKey?: string;
}

export const PEM_FILES = ['privkey.pem', 'cert.pem', 'chain.pem', 'fullchain.pem'] as const;

export type PemFile = (typeof PEM_FILES)[number];

export interface OldFiles {
  /** Byte for byte, so that the copies count as up to date. */
  contents: Record<PemFile, Buffer>;
  facts: CertificateFacts;
  /** The main name first. */
  names: string[];
}

export interface OldAccount {
  /** As PEM. */
  key: string;
  url?: string;
}

export interface Copy {
  file: PemFile;
  to: string;
  mode?: string;
}

/** Text that goes into a private file beside the config. The setting's value is that file's path. */
export class GeneratedFile {
  readonly path: string;
  readonly text: string;
  readonly mode: number;

  constructor(path: string, text: string, mode = 0o600) {
    this.path = path;
    this.text = text;
    this.mode = mode;
  }
}

/** An entry of `acme_sh.deploy`. */
export type DeployScript = { script: string; env_file: GeneratedFile | string };

export type Value =
  string | number | boolean | string[] | GeneratedFile | Record<string, string> | Copy[] | DeployScript[];

/** Settings by their keys in config.yaml, with dots for nesting. */
export type ConfigValues = Record<string, Value | undefined>;

/** Some of the old client's settings, in our terms. */
export interface Translation {
  settings: ConfigValues;
  /** Scripts that we generate, for the `hook` setting. */
  hooks: GeneratedFile[];
  /** What did not carry over, each with what to do about it. */
  todos: string[];
  /** The old client edited this server's files for each challenge. We need `acme configure` to edit them once. */
  webServer?: 'nginx' | 'apache';
}

export function combine(...parts: Partial<Translation>[]): Translation {
  return {
    settings: Object.assign({}, ...parts.map(({ settings }) => settings)),
    hooks: parts.flatMap(({ hooks }) => hooks ?? []),
    todos: [...new Set(parts.flatMap(({ todos }) => todos ?? []))],
    webServer: parts.find(({ webServer }) => webServer)?.webServer,
  };
}
