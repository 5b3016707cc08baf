// What is read from another client's tree, in terms that no longer depend on which client it was.
import type { CertificateFacts } from '../pki/certificate.ts';

export interface OldTree {
  /** Nothing is written inside these. */
  folders: string[];
  /** Each is read by itself, so that a damaged one throws without taking the others along. */
  certificates: { name: string; read(): OldCertificate }[];
  notes: string[];
  /** What to do so that the old client stops renewing. */
  stopping: string[];
}

export interface OldCertificate extends Carried {
  /** What it would best be called; it may be taken, or unfit for a folder. */
  alias: string;
  set: OldSet;
  directoryUrl: string;
  account?: OldAccount;
  /** The paths that must keep getting each new certificate. */
  copies: Copy[];
  /** A key kept ready for the next renewal. */
  nextKey?: string;
}

export const PEM_FILES = ['privkey.pem', 'cert.pem', 'chain.pem', 'fullchain.pem'] as const;

export type PemFile = (typeof PEM_FILES)[number];

export interface OldSet {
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
export class Attachment {
  readonly path: string;
  readonly text: string;
  readonly mode: number;

  constructor(path: string, text: string, mode = 0o600) {
    this.path = path;
    this.text = text;
    this.mode = mode;
  }
}

export type Value = string | number | boolean | string[] | Attachment | Record<string, string> | Copy[];

/** By their keys in config.yaml, with dots for nesting. */
export type Values = Record<string, Value | undefined>;

export interface Carried {
  settings: Values;
  /** Programs of our making, for the `hook` setting. */
  hooks: Attachment[];
  /** What did not carry over, each with what to do about it. */
  notes: string[];
}

export function combine(...parts: Partial<Carried>[]): Carried {
  return {
    settings: Object.assign({}, ...parts.map(({ settings }) => settings)),
    hooks: parts.flatMap(({ hooks }) => hooks ?? []),
    notes: parts.flatMap(({ notes }) => notes ?? []),
  };
}
