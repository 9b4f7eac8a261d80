"""The built-in plants. They use only safectrl's public interface, as a user's package would."""
