// Checks the key directory's checkpoints and proofs with Go's own note and tlog packages.
//
// It reads one case of JSON per line, and prints "ok" or "refused: CAUSE" for each.
package main

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"os"
	"strconv"
	"strings"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"
)

// A claim says that the log Later continues the log Earlier, whose last leaf is Leaf.
type claim struct {
	Key, Earlier, Later, Consistency, Inclusion string
	// If set, this witness must have cosigned Later.
	Witness string
	Leaf    []byte
}

func main() {
	for input := json.NewDecoder(os.Stdin); input.More(); {
		var next claim
		if err := input.Decode(&next); err != nil {
			log.Fatal(err)
		}
		if err := next.check(); err != nil {
			fmt.Println("refused:", strings.ReplaceAll(err.Error(), "\n", " "))
		} else {
			fmt.Println("ok")
		}
	}
}

func (c claim) check() error {
	key, err := note.NewVerifier(c.Key)
	if err != nil {
		return err
	}
	signers := []note.Verifier{key}
	earlier, err := open(c.Earlier, signers)
	if err != nil {
		return err
	}
	if c.Witness != "" {
		cosigner, err := parseWitness(c.Witness)
		if err != nil {
			return err
		}
		signers = append(signers, cosigner)
	}
	later, err := open(c.Later, signers)
	if err != nil {
		return err
	}
	consistency, err := parseHashes(c.Consistency)
	if err != nil {
		return err
	}
	if err := tlog.CheckTree(consistency, later.N, later.Hash, earlier.N, earlier.Hash); err != nil {
		return err
	}
	inclusion, err := parseHashes(c.Inclusion)
	if err != nil {
		return err
	}
	return tlog.CheckRecord(inclusion, later.N, later.Hash, earlier.N-1, tlog.RecordHash(c.Leaf))
}

// open reads a checkpoint that all of signers have signed. The first is the log.
func open(text string, signers []note.Verifier) (tlog.Tree, error) {
	opened, err := note.Open([]byte(text), note.VerifierList(signers...))
	if err != nil {
		return tlog.Tree{}, err
	}
	lines := strings.Split(opened.Text, "\n")
	if len(opened.Sigs) != len(signers) || len(lines) != 4 || lines[0] != signers[0].Name() {
		return tlog.Tree{}, errors.New("not a checkpoint by these signers")
	}
	size, err := strconv.ParseInt(lines[1], 10, 64)
	if err != nil {
		return tlog.Tree{}, err
	}
	root, err := tlog.ParseHash(lines[2])
	return tlog.Tree{N: size, Hash: root}, err
}

func parseHashes(text string) ([]tlog.Hash, error) {
	var hashes []tlog.Hash
	for _, line := range strings.Fields(text) {
		hash, err := tlog.ParseHash(line)
		if err != nil {
			return nil, err
		}
		hashes = append(hashes, hash)
	}
	return hashes, nil
}

// A witness verifies by C2SP tlog-cosignature, which the note package does not know.
type witness struct {
	name string
	// The type byte 4, and the Ed25519 key.
	key []byte
}

func parseWitness(text string) (note.Verifier, error) {
	parts := strings.SplitN(text, "+", 3)
	key, err := base64.StdEncoding.DecodeString(parts[len(parts)-1])
	if err != nil || len(key) != 1+ed25519.PublicKeySize || key[0] != 4 {
		return nil, errors.New("not a witness's key")
	}
	return witness{parts[0], key}, nil
}

func (w witness) Name() string { return w.name }

func (w witness) KeyHash() uint32 {
	digest := sha256.Sum256(append([]byte(w.name+"\n"), w.key...))
	return binary.BigEndian.Uint32(digest[:])
}

func (w witness) Verify(text, signature []byte) bool {
	if len(signature) != 8+ed25519.SignatureSize {
		return false
	}
	message := fmt.Sprintf("cosignature/v1\ntime %d\n%s", binary.BigEndian.Uint64(signature), text)
	return ed25519.Verify(w.key[1:], []byte(message), signature[8:])
}
